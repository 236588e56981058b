from sbgam.terms.surfaces.averaged import Surface as LocalSurface
