"""Posteriors with a hidden mode or an endless tail, and how ``pmn.sample`` fares on them."""
