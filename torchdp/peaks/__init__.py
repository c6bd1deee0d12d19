"""Density peaks: STClu, and the method of Rodriguez and Laio."""
