import subprocess
from contextlib import closing

import gymnasium
import pytest
from gymnasium.utils.env_checker import check_env

import nearhit
from example import best_cached


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run(["nearhit", "traces", "generate", "--out", folder / "mine"], check=True)
    (folder / "site.json").write_text(
        '{"viewers": 6, "videos": 2, "backhaul_mbps": 3, "arrival_s": 20, "run_s": 200, "scored_s": 200}'
    )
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
            arrays, reward, terminated, ended, info = env.step(best_cached(info))
            assert not terminated
            total += reward
    [metrics] = nearhit.score(best_cached, *site, seeds=[1])
    assert metrics == info["metrics"] and metrics["virtual_ratio"] > 0
    assert total == pytest.approx(metrics["qoe"] * metrics["segments"])


def test_a_mistake_is_raised(site):
    with pytest.raises(RuntimeError, match="ended with status 1"):
        nearhit.score(lambda _: 99, *site)


def test_a_vector_environment_keeps_fractions_and_lets_an_earlier_one_close(site):
    def make():
        return gymnasium.make("nearhit/Site-v0", traces=site[0], scenario=site[1])

    alone = make()
    with closing(gymnasium.vector.AsyncVectorEnv([make, make])) as both:
        both.reset(seed=[1, 2])
        alone.reset(seed=2)
        for _ in range(50):
            _, _, _, _, infos = both.step([0, 0])
            _, _, _, _, info = alone.step(0)
            assert infos["reward"][1] == info["reward"]
            assert infos["observation"]["buffer_s"][1] == info["observation"]["buffer_s"]
        assert isinstance(info["observation"]["options"][0]["rung"], int)
        alone.close()
