"""Density peaks (Rodriguez and Laio 2014), and its batched form DPC-KNN."""
