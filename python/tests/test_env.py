import subprocess
from contextlib import closing

import pytest
from gymnasium.utils.env_checker import check_env

import nearhit
from example import best_cached


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run(["nearhit", "traces", "generate", "--out", folder / "mine"], check=True)
    (folder / "site.json").write_text('{"viewers": 6, "videos": 2, "backhaul_mbps": 3, "arrival_s": 20, "run_s": 200, "scored_s": 200}')
    return str(folder / "mine"), str(folder / "site.json")


def test_gymnasium_passes_it(site):
    with closing(nearhit.Env(*site)) as env:
        check_env(env, skip_render_check=True)


def test_rewards_add_up_to_the_score(site):
    with closing(nearhit.Env(*site)) as env:
        arrays, info = env.reset(seed=1)
        total, ended = info["reward"], False
        while not ended:
            assert arrays["action_mask"].sum() == len(info["observation"]["options"])
            arrays, reward, ended, _, info = env.step(best_cached(info))
            total += reward
    [metrics] = nearhit.score(best_cached, *site, seeds=[1])
    assert metrics == info["metrics"] and metrics["virtual_ratio"] > 0
    assert total == pytest.approx(metrics["qoe"] * metrics["segments"])


def test_a_mistake_is_raised(site):
    with pytest.raises(RuntimeError, match="ended with status 1"):
        nearhit.score(lambda _: 99, *site)
