"""Training an SVM.

`training` chooses the solver. Without a graph, one model of few columns goes to `newton`. Several
classes, or many columns, go to `multipliers`, which runs them `abreast` and takes its directions
from `band`. Over a network each agent holds a `soft_margin` cost, and a monitor watches the run.
All stop on the gap in `duality`.
"""
