// SPDX-License-Identifier: GPL-2.0-or-later
#include "faults.hpp"

#include "audit.hpp"

namespace dedup::sim {
namespace {

class LostConnection : public cluster::EtcdError {
 public:
  LostConnection() : EtcdError("The test has cut the connection") {}
};

}  // namespace

Outcome run_with_fault(Simulation& simulation, Node& node, const std::function<void()>& work,
                       const Fault& fault) {
  Outcome outcome;
  size_t suited = 0;
  node.observer = [&](const Event& event) {
    if (event.kind == Event::kMessage && follows_change(event) && outcome.danger.empty()) {
      const std::string danger = find_danger(simulation);
      if (!danger.empty()) outcome.danger = event.describe() + ", " + danger;
    }
    if (!fault.suits(event) || suited++ != fault.number) return;
    outcome.struck = event.describe();
    fault.strike(event);
  };
  const auto stop_observing = [](Node* observed) { observed->observer = nullptr; };
  const std::unique_ptr<Node, decltype(stop_observing)> observed(&node);
  try {
    work();
  } catch (const Killed&) {
  } catch (const LostConnection&) {
  } catch (const cluster::Frozen&) {
  }
  return outcome;
}

bool is_soak() { return getenv("CLUSTER_TEST_SOAK") != nullptr; }

bool is_any(const Event&) { return true; }
bool is_request(const Event& event) {
  return event.kind == Event::kRead || event.kind == Event::kTransaction;
}
bool follows_change(const Event& event) { return event.done && event.changes_something(); }
bool precedes_change(const Event& event) { return !event.done && event.changes_something(); }
bool precedes_transaction(const Event& event) {
  return !event.done && event.kind == Event::kTransaction;
}

void kill_daemon(const Event&) { throw Killed(); }
void lose_connection(const Event&) { throw LostConnection(); }

}  // namespace dedup::sim
