"""Internal: what is inferred from a finished fit. Nothing here is part of the public interface."""
