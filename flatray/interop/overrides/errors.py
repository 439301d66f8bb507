"""quimb's functions that cannot work on symmetric arrays, with the cause and the way out."""

import functools
from collections.abc import Callable
from typing import Any, NoReturn

from flatray.interop.overrides.operators import takes_kets_above
from flatray.interop.patching import is_fermionic, is_flat, override

_BP = "quimb.tensor.belief_propagation"
_FAILURES = (TypeError, ValueError, ImportError)
"""autoray raises the last for a function that a backend lacks."""

_ALL_ONES = (
    "starts from messages that sum over all charges of a bond",
    "Use `contract_boundary` or `contract_compressed`, or D2BP for a norm.",
)

# path: (argument, when, what quimb does, the way out)
_CAUSES: dict[str, tuple[str, Callable[[Any], bool], str, str]] = {
    f"{_BP}:contract_d1bp": ("tn", is_flat, *_ALL_ONES),
    f"{_BP}:contract_l1bp": ("tn", is_flat, *_ALL_ONES),
    f"{_BP}:contract_hd1bp": ("tn", is_flat, *_ALL_ONES),
    "quimb.tensor:TensorNetwork.full_simplify": (
        "self",
        is_flat,
        "searches the entries of dense arrays",
        "Use `rank_simplify`.",
    ),
    "quimb.tensor:TensorNetwork.gauge_all_random": (
        "self",
        is_flat,
        "draws dense matrices, which mix charges",
        "Use `gauge_all_simple` or `gauge_all_canonize`.",
    ),
    "quimb.tensor:TensorNetwork.compress_all_simple": (
        "self",
        is_flat,
        "truncates by slicing, as if a spectrum had one sector",
        "Use `compress_all`.",
    ),
    "quimb.tensor:MatrixProductState.magnetization": (
        "self",
        is_flat,
        "builds a dense spin operator, which has no charges",
        "Give `local_expectation_canonical` an operator from `flatray.local_operator`.",
    ),
    "quimb.tensor:MatrixProductOperator.apply": (
        "self",
        lambda mpo: is_flat(mpo) and takes_kets_above(mpo),
        "contracts the lower legs, but this operator takes kets on its upper ones, as one from "
        "`.H` or `partial_trace_to_mpo` does",
        "Exchange them first, with `mpo.partial_transpose(mpo.sites)`.",
    ),
}


def _explained(message: str, original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """The call is still tried: it suits some arrays, and a later quimb may suit all."""
    try:
        return original(*args, **options)
    except _FAILURES as error:
        kind = next(kind for kind in _FAILURES if isinstance(error, kind))
        raise kind(f"{message} The call ended in: {error}") from error


for _path, (_argument, _when, _cause, _way_out) in _CAUSES.items():
    _name = _path.replace(":", ".").rpartition(".")[2]
    _message = f"quimb's `{_name}` {_cause}. {_way_out}"
    override(_path, _argument, _when)(functools.partial(_explained, _message))


@override(f"{_BP}:L2BP.__init__", "tn", is_fermionic, guards_signs=True)
def lazy_belief_propagation(*args: Any, **options: Any) -> NoReturn:
    raise NotImplementedError(
        "quimb's L2BP leaves out fermionic signs, so its result would be wrong. Use D2BP, or "
        "for a boundary the mode 'mps' or 'projector'."
    )


@override(
    "quimb.tensor:TensorNetworkGenVector.sample_configuration_cluster",
    "self",
    is_fermionic,
    guards_signs=True,
)
def sample_by_clusters(*args: Any, **options: Any) -> NoReturn:
    raise NotImplementedError(
        "quimb's `sample_configuration_cluster` reads probabilities from a density matrix without "
        "its fermionic signs. Use `mps.sample`, or `flatray_vmc.sample` for a PEPS."
    )


@override(f"{_BP}:D2BP.run", "self", lambda messages: is_flat(messages.tn))
def run_messages(original: Callable[..., Any], *args: Any, **options: Any) -> Any:
    if not options.get("diis"):
        return original(*args, **options)
    message = "quimb's `diis` joins all messages in one vector, with no charges. Use `damping`."
    return _explained(message, original, *args, **options)
