"""The simulation study of Yu, Park and Mammen (2008, section 5), ready to run again."""

from sbgam.study.models import PAPER_MODELS, PaperModel
from sbgam.study.two_stage import TwoStageFit, fit_two_stage

__all__ = ["PAPER_MODELS", "PaperModel", "TwoStageFit", "fit_two_stage"]
