"""Libraries that build a PyMC model for their users, and what each expects of its results.

Read ``_model/client.py`` first, which defines the hooks, and then in this order:

- ``resolving``: ``resolve_model``, which every entry point calls to recognise what it was given.
- ``marketing``: pymc-marketing. It only adds to the container of draws, so it is the simple case.
- ``bambi``: Bambi, which reports other variables than it samples, and so uses every hook.

How to add a client
-------------------
An object whose attribute ``model`` is a built ``pm.Model`` already works. It needs a client only if
its users expect other names, variables or groups than ``pm.sample`` would give for that model.

1. Add ``clients/<library>.py``, with a subclass of ``Client`` that is decorated with
   ``@dataclass(frozen=True, eq=False)``. Give each new field a default, and override only the hooks
   that you need. The table in ``_model/client.py`` says which hook serves which need.
2. In that module, write ``resolve(user_model)``, which returns the ``pm.Model`` and the client.
3. In ``resolving.resolve_model``, add a branch that calls it, beside those of the other clients.
   Test for the name of the library's package in ``libraries``, as they do.
4. Add ``tests/model/clients/test_<library>.py``. Compare the result of ``pmn.sample`` with that of
   the library's ``fit``, and pass it to the library's functions that predict, save and load. Use
   ``pytest.importorskip`` unless the library is among the test dependencies in ``pyproject.toml``.
5. Describe what its users get in ``docs/clients.md``.

Nothing else has to change, since the rest of the package knows only ``Client``. Keep to four rules:

- Do not import the library, which is no dependency. Work through the user's object, and read the
  version from ``sys.modules``.
- Leave the user's object and its model as they are. To rename or add variables, first make a copy
  with ``graphs.copying.copy_model``.
- Do not change the log density. Whatever else the library reports must be a Deterministic.
- Copy what the client needs, and keep no reference to the user's object, which may change later.
  The client must be picklable, because ``diagnose_many`` may send it to other processes.

For a library whose ``predict`` needs the formula among the attributes of the draws, this is all::

    @dataclass(frozen=True, eq=False)
    class Example(Client):
        formula: str = ""

        def finished(self, idata: Any) -> Any:
            idata.attrs["formula"] = self.formula
            return idata


    def resolve(user_model: Any) -> tuple[Any, Example]:
        return user_model.model, Example(formula=str(user_model.formula))

with this branch in ``resolve_model``::

    if "example" in libraries:
        return example.resolve(model)
"""
