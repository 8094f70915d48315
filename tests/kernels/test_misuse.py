"""Uses of a kernel that would otherwise be ignored in silence."""

import copy
import math

import pytest
import torch
from helpers import noble_gases

import torch_dsmc as td


class OwnForward(td.Kernel):
    def forward(self, speed, cos_theta):
        return speed


def run_flow(kernel):
    flow = td.Flow(kernel, td.Grid(), dt=0.1)
    return flow(flow.fill(td.GasState(1.0, 1.0), 10), steps=1)


@pytest.mark.parametrize("kind", [td.Kernel, OwnForward])
@pytest.mark.parametrize(
    "use",
    [
        lambda kernel: td.dsmc(torch.randn(10, 3), kernel, dt=0.1, steps=1),
        lambda kernel: td.DSMC(kernel, dt=0.1, steps=1, backend="torch")(torch.randn(10, 3)),
        lambda kernel: kernel.viscosity(1.0),
        run_flow,
    ],
)
def test_a_kernel_without_a_law_is_refused(kind, use):
    with pytest.raises(TypeError, match=f"{kind.__name__} has no collision law.*CustomKernel"):
        use(kind())


@pytest.mark.parametrize("base", [td.PowerLaw, td.VSS, td.TabulatedKernel])
def test_a_forward_on_a_built_in_kernel_warns(base):
    with pytest.warns(UserWarning, match=f"does not call Mine.forward.* law of {base.__name__}"):
        type("Mine", (base,), {"forward": OwnForward.forward})


@pytest.mark.parametrize(
    "change",
    [
        lambda gas: gas.mass.clamp_(max=1e-26),
        lambda gas: gas.mass.data.mul_(2),
        lambda gas: gas.mass.copy_(torch.ones(2)),
        lambda gas: setattr(gas.mass, "data", 2 * gas.mass),
        lambda gas: gas.mass.__setitem__(0, 1e-26),
        lambda gas: gas.mass.__imul__(2),
    ],
)
@pytest.mark.parametrize("learned", [(), ("mass",)])
def test_a_mixtures_masses_refuse_a_change_in_place(change, learned):
    gas = noble_gases("He", "Ar").learn(*learned)
    before = gas.mass.tolist()
    with torch.no_grad(), pytest.raises(RuntimeError, match=r"mixture\[name\]\.mass"):
        change(gas)
    assert gas.mass.tolist() == before


def test_what_is_made_from_a_mixtures_masses_may_change():
    gas = noble_gases("He", "Ar")
    copies = gas.mass.clone(), copy.deepcopy(gas.mass), gas.mass[torch.tensor([0, 1])]
    for masses in (*copies, torch.nn.Parameter(gas.mass)):
        with torch.no_grad():
            assert torch.equal(masses.mul_(2), 2 * gas.mass)


def test_a_mixtures_masses_serve_in_a_compiled_function():
    gas = noble_gases("He", "Ar")
    helium = gas.mass[0]
    ratio = torch.compile(lambda x: x * gas.mass[1] / helium, backend="aot_eager")
    assert ratio(torch.ones(())) == pytest.approx(gas["Ar"].mass / gas["He"].mass)


def test_parkers_gradient_at_a_depth_of_zero():
    z_inf, t_star = (torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (5.0, 0.0))

    def collision_number(probability):
        gas = td.Molecule(4.65e-26, 4e-10, 0.74, rotation=td.Rotation(probability))
        return gas.collision_number("rotation", 300.0)

    with pytest.warns(td.GradientWarning, match="t_star is 0.* infinite"):
        number = collision_number(td.Parker(z_inf, t_star))
    constant = collision_number(1 / z_inf)
    by_z_inf, by_t_star = torch.autograd.grad(number, (z_inf, t_star))
    torch.testing.assert_close(
        (number, by_z_inf), (constant, *torch.autograd.grad(constant, z_inf))
    )
    assert -math.inf < by_t_star < 0
    assert collision_number(td.Parker(5.0, 1e-3)) < number
