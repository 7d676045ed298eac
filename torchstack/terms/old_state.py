"""The names that release 2 gave to the parameters of its two structured kernels, in files and ``state_dict``s."""

from torch import Tensor

_SPACE_TIME = {
    "space.": "terms.0.kernels.0.",
    "time.": "terms.0.kernels.1.",
    "region.": "terms.1.kernels.0.",
    "lasting.": "terms.2.kernels.0.",
}


def rename_old_state(state: dict[str, Tensor], prefix: str, wanted: dict[str, Tensor]) -> None:
    """If a state holds such a kernel under `prefix`, change it in place to suit a `TermSum` with the state `wanted`."""
    if prefix + "raw_shares" in state:
        variances, scales, names = state.pop(prefix + "raw_shares"), state.pop(prefix + "pace")[None], _SPACE_TIME
    elif prefix + "raw_variances" in state:
        variances = state.pop(prefix + "raw_variances")
        scales = variances.detach()[:0]
        names = {f"slopes.{j}.": f"terms.{j + 1}.kernels.1." for j in range(len(variances))}
        names["base."] = "terms.0.kernels.0."
    else:
        return
    state[prefix + "neighbor_scales"] = scales
    for j, log_variance in enumerate(variances, 1):
        if f"terms.{j}.raw_variance" in wanted or log_variance.isfinite():  # without stations, theirs was 0
            state[f"{prefix}terms.{j}.raw_variance"] = log_variance.clone()
    for old, new in names.items():
        for key in [key for key in state if key.startswith(prefix + old)]:
            name, value = new + key.removeprefix(prefix + old), state.pop(key)
            if old.startswith("slopes") and name == new + "anisotropy":
                # Over time, a slope's kernel always had a matrix, with a last row and column of zeros.
                size = len(wanted[name]) if name in wanted else len(value) - 1
                value = value[:size, :size]
                if name not in wanted and value.equal(value.new_ones(size).diag()):
                    continue
            state[prefix + name] = value
