import pickle

import jax

import jaxrare as rare


def test_an_analysis_pickles_with_its_routes():
    model = rare.StaticModel(lambda load: 5 - load, rare.Normal(0.0, 1.0))
    found = rare.analyze(jax.random.key(0), model, rare.Final() < 0)
    restored = pickle.loads(pickle.dumps(found))
    assert restored.summary == found.summary
    assert [route.drivers for route in restored.routes] == [("load",)]
    assert restored.reliability_index == found.reliability_index
