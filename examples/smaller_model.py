"""Makes a smaller language model from a pretrained one, by training it on a text file."""

import argparse
import time
from pathlib import Path

from marsadmm_torch import MARSADMM
from marsadmm_torch.huggingface import pruning_groups, shrink

import torch
import transformers
from tqdm import trange

options = argparse.ArgumentParser(description=__doc__)
options.add_argument("model", help="a hub name or a folder, such as HuggingFaceTB/SmolLM2-135M")
options.add_argument("text", type=Path, help="a text file to train on")
options.add_argument("--neurons", type=float, default=0.5, help="the share to remove")
options.add_argument("--heads", type=float, default=0.0, help="the share to remove")
options.add_argument("--steps", type=int, default=400)
options.add_argument("--length", type=int, default=64, help="the tokens in a passage")
options.add_argument("--device", default="cpu")
options.add_argument("--out", type=Path, default="small")
args = options.parse_args()

transformers.logging.disable_progress_bar()
tokenizer = transformers.AutoTokenizer.from_pretrained(args.model)
model = transformers.AutoModelForCausalLM.from_pretrained(args.model, dtype=torch.float32)
model.to(args.device).get_input_embeddings().requires_grad_(False)
tokens = torch.tensor(tokenizer(args.text.read_text("utf-8"))["input_ids"], device=args.device)
if len(tokens) < 16 * args.length:
    options.error(f"{args.text} has {len(tokens)} tokens, and {16 * args.length} are needed")
passages = tokens.unfold(0, args.length, args.length)
held_out, training = passages[:8], passages[8:]


@torch.no_grad()
def measured(own: torch.nn.Module) -> tuple[float, float]:
    """The held-out loss, and the least seconds of three passes."""
    times = []
    for _ in range(3):
        began = time.perf_counter()
        loss = float(own.eval()(held_out, labels=held_out).loss)
        times.append(time.perf_counter() - began)
    return loss, min(times)


dense_loss, dense_seconds = measured(model)
groups = pruning_groups(model, neurons=args.neurons, heads=args.heads, ramp=args.steps // 2)
optimizer = MARSADMM(groups)
for _ in trange(args.steps, disable=None):
    batch = training[torch.randint(len(training), (4,))]
    optimizer.zero_grad()
    model(batch, labels=batch).loss.backward()
    optimizer.step()

optimizer.finalize()
shrink(model).save_pretrained(args.out)
tokenizer.save_pretrained(args.out)

small = transformers.AutoModelForCausalLM.from_pretrained(args.out).to(args.device)
loss, seconds = measured(small)
print(f"held-out loss  {loss:.3f}, from {dense_loss:.3f}")
print(f"parameters     {small.num_parameters()}, from {model.num_parameters()}")
print(f"folder         {args.out}")
print(f"size           {sum(file.stat().st_size for file in args.out.iterdir()) / 1e6:.1f} MB")
print(f"speed-up       {dense_seconds / seconds:.2f}")
