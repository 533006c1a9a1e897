"""``pmn.sample``: ``entry`` takes the call, and ``routing`` tries the ways to draw in turn."""
