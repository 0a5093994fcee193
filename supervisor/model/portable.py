"""The check that a model can be sent to the workers, which are other processes."""

import pickle

import casadi as ca

from supervisor.errors import InputError


def require_portable(function: ca.Function) -> None:
    """Refuse a function that does not survive pickling."""
    if not function.find_functions(1):  # plain arithmetic always does
        return
    try:
        pickle.loads(pickle.dumps(function))
    except RuntimeError as error:
        if "Callback" in str(error):
            raise InputError(CALLBACK) from None
        raise InputError(
            f"the model calls a function that cannot be sent to the solver's process: {casadi_reason(error)}"
        ) from None


CALLBACK = (
    "the model calls Python through a casadi Callback, which cannot be sent to the solver's process. "
    "Evaluate it on a grid in build() and use m.table(), or write it with casadi's functions"
)


def casadi_reason(error: Exception) -> str:
    """The last line of one of CasADi's errors, without its place in CasADi's source."""
    return (str(error).strip().splitlines() or [""])[-1].rpartition("pp:")[2].lstrip("0123456789: ")
