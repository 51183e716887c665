"""Our encoders against their publishers' implementation, in `transformers`. It needs that and PyTorch.

    python -m experiments.peers.encoders --audio=CLIP openai/whisper-base facebook/wav2vec2-base-960h
    python -m experiments.peers.encoders --record=tests/encoders/recorded

The second makes tiny encoders with random weights, and keeps what `transformers` computes with them, for the tests.
"""

import pathlib

import numpy as np
import safetensors.numpy
import soundfile
import torch
import transformers
from absl import app, flags

from jaxpmm._src.encoders import pretrained
from jaxpmm._src.encoders.encoder import Encoder

_AUDIO = flags.DEFINE_string("audio", None, "Under 30 s, mono, at 16 kHz.")
_RECORD = flags.DEFINE_string("record", None, "A folder for the tiny encoders.")


@torch.no_grad()
def _theirs(model: transformers.PreTrainedModel, samples: np.ndarray, layer: int) -> np.ndarray:
    if model.config.model_type == "whisper":
        front, model = transformers.WhisperFeatureExtractor(model.config.num_mel_bins), model.encoder
    else:
        front = transformers.Wav2Vec2FeatureExtractor()
    inputs = front(samples, sampling_rate=pretrained.SAMPLE_RATE, return_tensors="pt")[front.model_input_names[0]]
    return model.eval()(inputs, output_hidden_states=True).hidden_states[layer][0].numpy()


def _record(folder: pathlib.Path) -> None:
    sizes = dict(hidden_size=8, num_hidden_layers=3, num_attention_heads=2, intermediate_size=12, conv_dim=(6,) * 7)
    sizes |= dict(num_conv_pos_embeddings=6, num_conv_pos_embedding_groups=2)
    heads = dict(encoder_attention_heads=2, decoder_attention_heads=2)
    configs = {
        "whisper": transformers.WhisperConfig(d_model=8, encoder_layers=3, encoder_ffn_dim=12, **heads),
        "base": transformers.Wav2Vec2Config(**sizes),
        "xlsr": transformers.Wav2Vec2Config(
            **sizes, feat_extract_norm="layer", do_stable_layer_norm=True, conv_bias=True
        ),
    }
    torch.manual_seed(0)
    times = np.arange(9_001) / pretrained.SAMPLE_RATE
    samples = 0.3 * np.sin(30_000 * times**2) + np.random.default_rng(0).normal(0.01, 0.01, len(times))
    found = {"samples": samples.astype(np.float16)}
    for name, config in configs.items():
        model = transformers.AutoModel.from_config(config)
        for own in model.parameters():  # Many would otherwise be 0 or 1.
            own.data = (own.data + 0.2 * torch.randn(own.shape)).half().float()
        found[name] = _theirs(model, found["samples"].astype(np.float32), 2)[:40].copy()
        config.save_pretrained(folder / name)
        kept = {key: own.half().numpy() for key, own in model.state_dict().items() if not key.startswith("decoder")}
        safetensors.numpy.save_file(kept, folder / name / "model.safetensors")
    safetensors.numpy.save_file(found, folder / "expected.safetensors")


def main(words: list[str]) -> None:
    if _RECORD.value:
        _record(pathlib.Path(_RECORD.value))
    for name in words[1:]:
        ours, samples = Encoder.named(name, 0).loaded(), soundfile.read(_AUDIO.value, dtype="float32")[0]
        theirs = _theirs(transformers.AutoModel.from_pretrained(name), samples, len(ours.layers))
        errors = np.asarray(ours.hidden(samples, 30 * pretrained.SAMPLE_RATE)[0])[: len(theirs)] - theirs
        print(f"{name}, layer {len(ours.layers)}: the relative error is {errors.std() / theirs.std():.1e}")


if __name__ == "__main__":
    app.run(main)
