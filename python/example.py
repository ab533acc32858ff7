"""The twin of the policy in the example of the Go package agent/simulate."""

import nearhit


def best_cached(question: nearhit.Question) -> int:
    """Answers with the highest cached rung, and fetches only if there is none."""
    cached = [(option["kbps"], i) for i, option in enumerate(question["observation"]["options"]) if not option["fetch"]]
    return max(cached, default=(0, 0))[1]


if __name__ == "__main__":
    nearhit.serve(best_cached)
