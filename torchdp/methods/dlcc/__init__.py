"""DLCC and DBCA: clustering by data depth (Wang, Leblanc and McNicholas 2025)."""
