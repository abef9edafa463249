"""Hadamard matrices, by Paley's two constructions over any finite field and by doubling."""

from __future__ import annotations

import itertools
from collections.abc import Callable
from functools import partial

import numpy as np

from survey_ext._arrays.types import Ints

_DOUBLE = np.array([[1, 1], [1, -1]], np.int8)


def hadamard(least: int) -> Ints:
    """The smallest that these constructions give of order `least` or more. Its first column is all ones."""
    orders = itertools.chain([2] if least <= 2 else [], itertools.count(4 * -(-least // 4), 4))
    matrix = next(filter(None, map(_construction, orders)))()
    return matrix * matrix[:, :1]


def _construction(order: int) -> Callable[[], Ints] | None:
    if order == 2:
        return _DOUBLE.copy
    if order % 4:
        return None
    if half := _construction(order // 2):
        return lambda: np.kron(_DOUBLE, half())
    if field := _prime_power(order - 1):
        return partial(_paley_one, *field)
    if order % 8 == 4 and (field := _prime_power(order // 2 - 1)):
        return partial(_paley_two, *field)
    return None


def _prime_power(number: int) -> tuple[int, int] | None:
    prime = next(p for p in range(2, number + 1) if number % p == 0)
    power = round(np.log(number) / np.log(prime))
    return (prime, power) if prime**power == number else None


def _conference(prime: int, power: int, sign: int) -> Ints:
    """The quadratic character of all differences in the field, with a border of ones."""
    size = prime**power
    places = prime ** np.arange(power)
    digits = np.arange(size)[:, None] // places % prime
    products = np.zeros((size, 2 * power - 1), int)
    for i in range(power):
        products[:, i : i + power] += digits * digits[:, [i]]
    for modulus in digits:  # x^power = modulus; an irreducible one has no zero divisors
        squares = products.copy()
        for degree in range(2 * power - 2, power - 1, -1):
            squares[:, degree - power : degree] += squares[:, [degree]] % prime * modulus
        residues = np.unique(squares[1:, :power] % prime @ places)
        if len(residues) == (size - 1) // 2 and residues[0] > 0:
            break
    character = np.full(size, -1, np.int8)
    character[residues], character[0] = 1, 0
    matrix = np.zeros((size + 1, size + 1), np.int8)
    matrix[0, 1:], matrix[1:, 0] = 1, sign
    for start in range(0, size, 256):
        matrix[start + 1 : start + 257, 1:] = character[(digits[start : start + 256, None] - digits) % prime @ places]
    return matrix


def _paley_one(prime: int, power: int) -> Ints:
    return _conference(prime, power, -1) + np.eye(prime**power + 1, dtype=np.int8)


def _paley_two(prime: int, power: int) -> Ints:
    diagonal = np.kron(np.eye(prime**power + 1, dtype=np.int8), np.array([[1, -1], [-1, -1]], np.int8))
    return np.kron(_conference(prime, power, 1), _DOUBLE) + diagonal
