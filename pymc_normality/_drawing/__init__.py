"""From an assessment to posterior draws, by the cheapest route that can be trusted.

``routes`` chooses, and ``groups`` makes ArviZ's groups of the points. The last route is ``nuts``:
it takes a normal from the fit (``frames``), lets that move with the outer parameters
(``coordinates``), and hands the result to nutpie or PyMC (``samplers``, ``lockstep``). ``modes``
weighs separate runs, and ``doubts`` says what is wrong with the chains. A model that cannot be
screened goes to ``unscreened``.
"""
