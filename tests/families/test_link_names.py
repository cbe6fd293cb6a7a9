import pytest

import rglm
from rglm.families.links import Log, Power, as_link


@pytest.mark.parametrize("name", ["logit", "probit", "cloglog", "cauchit", "log", "identity", "inverse", "sqrt"])
def test_a_link_equals_its_name(name):
    link = rglm.Gaussian(name).link
    assert link == name and name == link and link == as_link(name) and link != "1/mu^2"
    assert {name: 1}[link] == {link: 1}[name] == 1


def test_links_that_share_only_a_name_differ():
    class Own(Log):
        name = "log"

    own = Own()
    assert own == "log" and own in [own] and own != Log() and own != Own()
    assert Power(0.3331) != Power(0.3332)
