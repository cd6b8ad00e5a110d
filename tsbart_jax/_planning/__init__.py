"""What components and outcomes are written against: their interfaces, and a fit."""
