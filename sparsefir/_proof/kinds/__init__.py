"""The kinds of claim. Each file states the inequalities that prove one value below a bound."""

from sparsefir._proof.kinds import decay, gain, region, saturation, step, variance

KINDS = {
    "gain": gain.KIND,
    "variance": variance.KIND,
    "decay": decay.KIND,
    "region": region.KIND,
    "step": step.KIND,
    "saturation": saturation.KIND,
}
