"""Figures and HTML reports. Matplotlib loads only when one is drawn."""
