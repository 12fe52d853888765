import torch

from gasfm_cli.network.graph import Edges


def test_thousands_of_bfloat16_edges_are_counted_exactly():
    edges, ones = Edges(torch.zeros(5001, dtype=torch.int64), 1), torch.ones(5001, 1, dtype=torch.bfloat16)
    assert (edges.sum(ones).item(), edges.mean(ones).item()) == (5001, 1)
