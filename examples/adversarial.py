"""A classifier's accuracy on FGSM-perturbed digits, before and after projecting them on a generator's range.

The attack does not know of the projection, so this shows no robustness to an adaptive attack.
"""

import dcgan
import matplotlib.pyplot as plt
import torch
from _common import accuracy, options, save, training_steps
from denoising import show
from torch import nn

import torchprox as tp

parser = options(__doc__, "adversarial.png")
parser.add_argument("--epsilon", type=float, default=0.2)
parser.add_argument("--images", type=int, default=64)
parser.add_argument("--norm", default="linf", choices=("linf", "l2", "l1"))
args = parser.parse_args()

torch.manual_seed(0)
train, held_out = ([t.to(args.device) for t in part] for part in dcgan.digits(args.data))
classifier = dcgan.convolutional(10).to(args.device)
list(training_steps(classifier, torch.optim.Adam(classifier.parameters(), 5e-3), train, 600, 64, progress=True))

clean, labels = (t[: args.images] for t in held_out)
slope = torch.func.grad(lambda x: nn.functional.cross_entropy(classifier(x), labels))(clean)
attacked = (clean + args.epsilon * slope.detach().sign()).clamp(0, 1)
generator = dcgan.pretrained(args.device)
projected = tp.problems.generative_inverse(generator, attacked, dcgan.LATENT, norm=args.norm, progress=True).x

rows = {"clean": clean, "attacked": attacked, "projected": projected}
rows = {f"{name}: {accuracy(classifier, (x, labels)):.0f}% right": x[:12] for name, x in rows.items()}
print("\n".join(rows))
figure, axis = plt.subplots(figsize=(9, 2.5))
show(axis, rows)
save(figure, args.out)
