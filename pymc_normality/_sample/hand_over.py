"""Give ``pm.sample`` a call that asks for what only it can do, such as a step method."""

from typing import Any

from pymc_normality._core.containers import is_container, storable
from pymc_normality._core.errors import InputError, NormalityError
from pymc_normality._core.text import listed
from pymc_normality._model.clients.resolving import resolve_model
from pymc_normality._model.graphs.refusals import error_summary
from pymc_normality._model.output.memory import check_memory
from pymc_normality._model.output.omissions import Omissions
from pymc_normality._nuts.pymc_fallback import sample_by_pymc
from pymc_normality._report.container import finish_container
from pymc_normality._sample.call import Call
from pymc_normality._verdict.diagnosis import Diagnosis


def hand_over(call: Call) -> tuple[Any, list[str]]:
    """Return the result of ``pm.sample`` for a call, with no screen, and the warnings about it.

    A container says in its ``attrs`` why it was made so. A bare trace is returned as it is.
    """
    causes = listed(call.handed_over)
    if isinstance(call.model, Diagnosis):  # its model may have other data by now
        raise InputError(
            f"Only pm.sample can honour {causes}, and it cannot use a report. Pass the model."
        )
    model, client = resolve_model(call.model)
    options = call.options
    names = options.names(model, client.returned_names(model))
    if "trace" not in options.pymc_arguments:  # a backend may keep the draws on disk
        check_memory(model, names, options)

    omissions = Omissions()
    try:
        result, warnings = sample_by_pymc(
            model, names, options, call.random_seed, call.progressbar, omissions
        )
    except (NormalityError, Warning):
        raise
    except Exception as error:
        raise NormalityError(
            f"pm.sample failed ({error_summary(error)}). It ran because the call has {causes}."
        ) from error
    warnings = list(map(client.in_users_names, warnings))
    if not is_container(result):
        return result, warnings

    route = storable(f"Ran pm.sample, because the call has {causes}.")
    result["posterior"].attrs.update(method="nuts", screened=0, route=route)
    if warnings:
        result["posterior"].attrs["warning"] = storable(" ".join(warnings))
    return finish_container(result, client, omissions), warnings
