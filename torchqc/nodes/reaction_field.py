"""The reaction field of a continuum, at its static and its optical dielectric constant."""

from torchqc.continuum.reaction_field import ReactionField
from torchqc.nodes.self_adjoint import SelfAdjointBuild

STATIC = SelfAdjointBuild[ReactionField]("static", lambda field, charges: field.react("static", charges))
OPTICAL = SelfAdjointBuild[ReactionField]("optical", lambda field, charges: field.react("optical", charges))
