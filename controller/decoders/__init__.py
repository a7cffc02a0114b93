"""From damaged packets to source symbols."""
