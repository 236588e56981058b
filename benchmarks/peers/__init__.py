"""The packages that sbgam is compared with."""
