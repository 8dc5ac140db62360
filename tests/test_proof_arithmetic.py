import math
from fractions import Fraction

import flint
import numpy as np
from hypothesis import given
from systems import seeds

from ctrlbmi.proofs import arithmetic, polynomials


def test_floats_are_taken_exactly():
    assert arithmetic.rational(0.1) == flint.fmpq(*Fraction(0.1).as_integer_ratio())
    matrix = np.array([[0.1, -1e-300], [0, 3e200]])
    for convert in (arithmetic.rational_matrix, arithmetic.ball_matrix):
        assert np.array_equal(arithmetic.nearest_floats(convert(matrix)), matrix)


def test_a_ball_is_rounded_outwards():
    with arithmetic.precision(200):
        third = flint.arb(1) / 3
        low, high = arithmetic.float_below(third), arithmetic.float_above(third)
    assert Fraction(low) < Fraction(1, 3) < Fraction(high)
    assert high == math.nextafter(low, 1)


def test_precision_rises_until_decided_and_is_restored():
    before = flint.ctx.prec
    assert arithmetic.decided(lambda: flint.arb(1) + flint.arb(2) ** -300 > 1 or None)
    assert arithmetic.decided(lambda: None) is None
    assert flint.ctx.prec == before


def test_definiteness_is_decided_at_the_last_bit():
    for corner, expected in ((1 + 2.0**-52, True), (1.0, False), (1 - 2.0**-53, False)):
        matrix = arithmetic.rational_matrix(np.array([[1, 1], [1, corner]]))
        assert arithmetic.is_positive_definite(matrix) is expected


@given(seeds)
def test_routh_agrees_with_the_roots_that_made_the_polynomial(seed):
    rng = np.random.default_rng(seed)
    real = rng.choice([-1, -1, -1, -1, 0, 1], 3) * 10 ** rng.uniform(-8, 4, 3)
    polynomial = flint.fmpq_poly([arithmetic.rational(real[0]), -1])
    for part in map(arithmetic.rational, real[1:]):
        polynomial *= flint.fmpq_poly([part**2 + arithmetic.rational(rng.random()), -2 * part, 1])
    assert polynomials.is_hurwitz(polynomial.coeffs()) == bool(real.max() < 0)


def test_the_unit_disc_maps_onto_the_left_half_plane():
    for root, expected in ((1 - 2.0**-50, True), (-1 - 2.0**-50, False), (1.0, False)):
        polynomial = flint.fmpq_poly([-arithmetic.rational(root), 1]) * flint.fmpq_poly([1, 0, 2])
        mapped = polynomials.onto_half_plane(polynomial.coeffs(), 3)
        assert polynomials.is_hurwitz(mapped) is expected
