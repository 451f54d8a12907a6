"""A finished fit in; the summary, the plots and the HTML report out."""
