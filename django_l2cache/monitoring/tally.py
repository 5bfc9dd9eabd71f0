from .counts import CLEARED, GONE_AFTER, RESET, SINCE, abridged, counted, growth, held, surplus

__all__ = ["CLEARED", "GONE_AFTER", "RESET", "SINCE", "abridged", "counted", "growth", "held", "surplus"]
