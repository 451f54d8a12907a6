"""Internal: fitting on arrays alone. Nothing here is part of the public interface."""
