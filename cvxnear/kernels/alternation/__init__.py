"""Tseng's AMA and the Proximal AMA of Bitterlich, Boţ, Csetnek and Wanka, for any two blocks."""
