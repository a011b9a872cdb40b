"""A grid on a pretrained model: rank-8 LoRA with Adam on all-MiniLM-L6-v2, which sorts fortune cookies by topic.

It needs Debian's package `fortunes`. Only the last two layers are adapted, so the first four are computed once.

The bytecode of `LowRank`, `Classifier`, `_encoder` and the grid's `model`, and the names and constants that they use,
are part of each run's key. Any edit to those, even a new docstring on a function, trains the stored runs again.
"""

import copy
from functools import cache
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.experiments import Dataset, Grid, Training, attacks, rules, splits

MODEL = "sentence-transformers/all-MiniLM-L6-v2"
FORTUNES = Path("/usr/share/games/fortunes")
TOPICS = ("drugs", "education", "food", "law", "linux", "perl", "politics", "startrek")
_TOKENS = 24  # Each text is cut or padded to this length.
_ADAPTED = 2  # The number of layers that get LoRA, counted from the last.
_RANK = 8
_TEXTS_PER_TOPIC = 200


class LowRank(nn.Module):
    """A frozen linear layer plus a trainable correction of low rank, which starts at zero (LoRA)."""

    def __init__(self, frozen: nn.Linear) -> None:
        super().__init__()
        self.frozen = frozen
        self.down = nn.Linear(frozen.in_features, _RANK, bias=False)
        self.up = nn.Linear(_RANK, frozen.out_features, bias=False)
        nn.init.zeros_(self.up.weight)

    def forward(self, inputs: Tensor) -> Tensor:
        return self.frozen(inputs) + 2 * self.up(self.down(inputs))


class Classifier(nn.Module):
    """The encoder's last layers with LoRA on their queries and values, and a linear head on the tokens' mean.

    Its inputs are the earlier layers' states, of shape (batch, tokens, width + 1). The last feature is the attention
    mask, which is 1 for a token and 0 for padding.
    """

    def __init__(self, shape: tuple[int, ...], classes: int) -> None:
        super().__init__()
        self.layers = copy.deepcopy(_encoder().encoder.layer[-_ADAPTED:])
        for layer in self.layers:
            attention = layer.attention.self
            attention.query, attention.value = LowRank(attention.query), LowRank(attention.value)
        self.head = nn.Linear(shape[1] - 1, classes)

    def forward(self, inputs: Tensor) -> Tensor:
        states, mask = inputs[..., :-1], inputs[..., -1:]
        for layer in self.layers:
            # The second argument is added to the attention scores: 0 for a token, and −10,000 for padding.
            output = layer(states, (mask.mT[:, None] - 1) * 1e4)
            # Some versions of transformers wrap the states in a tuple.
            states = output[0] if isinstance(output, tuple) else output
        return self.head((states * mask).sum(1) / mask.sum(1))


def grid() -> Grid:
    """Return the grid: the mean and reputation, with no attacker and with 2 of 8 clients reversing their updates."""
    training = Training(
        method="local",
        rounds=20,
        batch_size=8,
        learning_rate=2e-3,
        decay=1,
        local_steps=3,
        evaluations=1,
        optimizer="adam",
    )
    return Grid(
        data=_fortunes(),
        model=lambda shape, classes: Classifier(shape, classes),
        clients=8,
        faulty=[2],
        seeds=[0, 1, 2],
        splits=[splits.Dirichlet(1.0)],
        rules=[rules.Mean(), rules.Reputation()],
        attacks=[None, attacks.Reverse()],
        training=training,
    )


@cache
def _encoder() -> nn.Module:
    from transformers import AutoModel

    options = {"hidden_dropout_prob": 0, "attention_probs_dropout_prob": 0, "attn_implementation": "eager"}
    return AutoModel.from_pretrained(MODEL, **options).requires_grad_(False)


def _fortunes() -> Dataset:
    """Return the texts as `Classifier` takes them, labelled by topic, with a quarter held out."""
    texts = []
    topic_indices = []
    for index, topic in enumerate(TOPICS):
        cookies = (FORTUNES / topic).read_text("latin-1").split("\n%\n")
        for text in cookies[:_TEXTS_PER_TOPIC]:
            texts.append(text)
            topic_indices.append(index)
    inputs = _encode_with_frozen_layers(texts)
    labels = torch.tensor(topic_indices)

    shuffled = np.random.default_rng(0).permutation(len(labels))
    test, train = np.split(shuffled, [len(labels) // 4])
    return Dataset(inputs[train], labels[train], inputs[test], labels[test])


def _encode_with_frozen_layers(texts: list[str]) -> Tensor:
    from transformers import AutoTokenizer

    tokenizer = AutoTokenizer.from_pretrained(MODEL)
    tokens = tokenizer(texts, max_length=_TOKENS, truncation=True, padding="max_length", return_tensors="pt")
    encoder = _encoder()
    states_by_layer = encoder(**tokens, output_hidden_states=True).hidden_states
    last_frozen_states = states_by_layer[-_ADAPTED - 1]
    mask = tokens["attention_mask"][..., None]
    return torch.cat([last_frozen_states, mask], dim=2)
