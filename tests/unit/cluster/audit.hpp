// SPDX-License-Identifier: GPL-2.0-or-later
// What must be true of a simulation. Each returns the first fault that it finds, or nothing.
#pragma once

#include "simulation.hpp"

namespace dedup::sim {

// At every moment: each volume reads what was written to it, no group has two owners, and what is
// held is pinned by its owner, if it has one.
std::string find_danger(const Simulation& simulation);

// At rest: every hold is used, every pin is needed, nobody keeps spare groups, and etcd says just
// what the ledgers say.
std::string find_leak(Simulation& simulation);

enum class Work { kOptimize, kCollect };

// Has all members work until there is no leak, and at most a few times. Returns what is left.
std::string settle(Simulation& simulation, Work work = Work::kOptimize);

// Collects, discards all data and collects again, after which nothing may be stored.
std::string settle_and_empty(Simulation& simulation);

}  // namespace dedup::sim
