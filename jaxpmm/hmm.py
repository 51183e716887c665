"""The recursions of hidden Markov models, as pure functions of log-likelihoods."""

from jaxpmm._src.hmm.recursions import Graph, Posteriors, forward_backward, viterbi

__all__ = ["Graph", "Posteriors", "forward_backward", "viterbi"]
