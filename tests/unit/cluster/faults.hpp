// SPDX-License-Identifier: GPL-2.0-or-later
// Strikes a member in the middle of its work.
#pragma once

#include "simulation.hpp"

namespace dedup::sim {

struct Fault {
  // It strikes at the event of this number, among those that it suits.
  size_t number = 0;
  std::function<bool(const Event&)> suits = [](const Event&) { return false; };
  Observer strike{};
};

struct Outcome {
  std::string struck;  // where, if the work came so far
  std::string danger;  // the first that any change by the member has caused
};

// The work may end because it is killed, or finds the cluster frozen or etcd unreachable. Any other
// error is passed on.
Outcome run_with_fault(Simulation& simulation, Node& node, const std::function<void()>& work,
                       const Fault& fault = {});

// Whether CLUSTER_TEST_SOAK is set, which asks for minutes of tests.
bool is_soak();

bool is_any(const Event& event);
bool is_request(const Event& event);
bool follows_change(const Event& event);
bool precedes_change(const Event& event);
bool precedes_transaction(const Event& event);

[[noreturn]] void kill_daemon(const Event& event);
[[noreturn]] void lose_connection(const Event& event);

}  // namespace dedup::sim
