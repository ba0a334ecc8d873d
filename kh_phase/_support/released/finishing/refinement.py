"""A released path to the class Refinement."""

from kh_phase.modelling.finishing.refinement import Refinement

__all__ = ["Refinement"]
