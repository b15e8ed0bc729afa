"""The algorithm that chooses for itself, and stops on evidence."""
