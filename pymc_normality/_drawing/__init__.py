"""From an assessment to posterior draws, by the cheapest route that can be trusted.

``routes`` chooses, and ``groups`` makes ArviZ's groups of the points. The last route is ``nuts``:
it takes a normal for each peak (``frames``), lets that move with the outer parameters
(``coordinates``), and hands the result to a ``runner`` of nutpie or PyMC (``samplers``), on the
tape (``lockstep``) or ``compiled``. ``modes`` weighs separate runs, and ``doubts`` says what is
wrong with the chains. A model that cannot be screened goes to ``unscreened``.
"""
