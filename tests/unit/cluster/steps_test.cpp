// SPDX-License-Identifier: GPL-2.0-or-later
// Each step of the protocol, struck by each kind of fault at each moment.
#include <gmock/gmock.h>

#include "audit.hpp"
#include "etcd_server.hpp"
#include "faults.hpp"

namespace dedup::sim {
namespace {

// With this stride, so many blocks take two transactions.
constexpr uint64_t kSpreadBlocks = cluster::kTransactionChunks + 6;

// Two members, of which one is about to take a step.
struct Stage {
  Stage(EtcdServer& etcd, CatalogKind kind) : server(etcd), simulation(server.url(), 6, kind) {
    owner.volume.stride = cluster::kChunkBlocks;
    owner.supply();
    borrower.supply();
  }

  void write(Node& node) {
    node.write_all(0, simulation.contents(1000, kSpreadBlocks, 3));
    node.run_pass();
  }

  void offer() {
    write(owner);
    owner.run_round();
  }

  void lend() {
    offer();
    write(borrower);
    borrower.run_round();
  }

  void drop_all_keys() {
    simulation.etcd.commit({.dropped = cluster::KeyRange::under("/dm-dedup/")});
  }

  void damage_slot() { simulation.damage_slot(actor->member.slot); }

  void next(Node& node, const std::function<void(Node&)>& step) {
    actor = &node;
    work = [&node, step] { step(node); };
  }

  // The other member does what is most likely to hurt: it takes all that it can get, and frees all
  // that it may.
  void interfere() {
    Node& other = actor == &owner ? borrower : owner;
    const uint64_t usual = std::exchange(other.volume.cluster_free, 1ULL << 40);
    if (&other == &owner) {
      owner.discard_all();
    } else if (borrower.volume.borrowed() == 0) {
      write(borrower);
      borrower.run_round();
    }
    other.collect();
    other.volume.cluster_free = usual;
  }

  EtcdServer& server;
  Simulation simulation;
  Node& owner = simulation.add_node(DD_REGION_BLOCKS);
  Node& borrower = simulation.add_node(DD_REGION_BLOCKS);
  Node* actor = nullptr;
  std::function<void()> work;
};

const std::map<std::string, std::function<void(Stage&)>> kSteps = {
    {"Grant",
     [](Stage& s) {
       s.owner.volume.cluster_free *= 3;
       s.next(s.owner, &Node::supply);
     }},
    {"Return",
     [](Stage& s) {
       s.owner.volume.cluster_free *= 3;
       s.owner.supply();
       s.owner.volume.cluster_free /= 3;
       s.next(s.owner, &Node::supply);
     }},
    {"Offer",
     [](Stage& s) {
       s.write(s.owner);
       s.next(s.owner, [](Node& node) { node.run_round(); });
     }},
    {"Hold",
     [](Stage& s) {
       s.offer();
       s.write(s.borrower);
       s.next(s.borrower, [](Node& node) { node.run_round(); });
     }},
    {"Release",
     [](Stage& s) {
       s.lend();
       s.borrower.write_run(1, 0, kSpreadBlocks);
       s.next(s.borrower, &Node::collect);
     }},
    {"Unpin",
     [](Stage& s) {
       s.offer();
       s.owner.discard_all();
       s.next(s.owner, &Node::collect);
     }},
    {"Leave",
     [](Stage& s) {
       s.lend();
       s.next(s.owner, &Node::leave);
     }},
    {"Adopt",
     [](Stage& s) {
       s.lend();
       s.owner.leave();
       s.next(s.borrower, &Node::supply);
     }},
    {"Register", [](Stage& s) {
       s.lend();
       s.drop_all_keys();
       s.owner.supply();
       s.next(s.borrower, &Node::supply);
     }}};

bool precedes_request(const Event& event) { return is_request(event) && !event.done; }

// Each makes the fault for a stage that strikes at the moment of that number.
const std::map<std::string, std::function<Fault(Stage&, size_t)>> kFaults = {
    {"Kill",
     [](Stage&, size_t number) {
       return Fault{number, follows_change, kill_daemon};
     }},
    {"Pause",
     [](Stage& stage, size_t number) {
       return Fault{number, precedes_change, [&](const Event&) { stage.interfere(); }};
     }},
    {"Resend",
     [](Stage& stage, size_t number) {
       return Fault{number, precedes_transaction,
                    [&](const Event& event) { stage.actor->etcd.deliver(event.body); }};
     }},
    {"Wipe",
     [](Stage& stage, size_t number) {
       return Fault{number, precedes_request, [&](const Event&) { stage.drop_all_keys(); }};
     }},
    {"Damage",
     [](Stage& stage, size_t number) {
       return Fault{number, precedes_request, [&](const Event&) { stage.damage_slot(); }};
     }},
    // To a snapshot from just before a transaction, just after it.
    {"Restore", [](Stage& stage, size_t number) {
       const auto is_moment = [&stage, left = number](const Event& event) mutable {
         if (precedes_transaction(event) && left-- == 0) stage.server.save("before");
         return event.kind == Event::kTransaction && event.done;
       };
       return Fault{number, is_moment, [&](const Event&) { stage.server.restore("before"); }};
     }}};

struct Case {
  std::string step;
  std::string fault;
  CatalogKind kind = CatalogKind::kExact;
};

void PrintTo(const Case& each, std::ostream* out) {
  *out << each.step << '_' << each.fault << '_' << catalog_name(each.kind);
}

class Step : public testing::TestWithParam<Case> {};

TEST_P(Step, LosesAndLeaksNothing) {
  EtcdServer server;
  for (size_t number = 0; !HasFailure(); ++number) {
    Stage stage(server, GetParam().kind);
    kSteps.at(GetParam().step)(stage);
    const Outcome outcome = run_with_fault(stage.simulation, *stage.actor, stage.work,
                                           kFaults.at(GetParam().fault)(stage, number));
    SCOPED_TRACE(testing::Message() << "moment " << number << ": " << outcome.struck);
    EXPECT_EQ(outcome.danger, "");
    if (outcome.struck.empty()) {
      EXPECT_GT(number, 0);
      break;
    }
    stage.interfere();
    EXPECT_EQ(find_danger(stage.simulation), "");
    if (stage.owner.member.state() == DD_SLOT_LEAVING) stage.owner.rejoin();
    EXPECT_EQ(settle_and_empty(stage.simulation), "");
  }
}

std::vector<Case> cases() {
  if (!is_soak())
    return {{"Hold", "Kill"},  {"Hold", "Restore"}, {"Grant", "Resend"},
            {"Grant", "Wipe"}, {"Grant", "Damage"}, {"Hold", "Pause", CatalogKind::kSampled}};
  std::vector<Case> all;
  for (const auto& step : kSteps) {
    for (const auto& fault : kFaults) {
      all.push_back({step.first, fault.first});
      if (step.first != "Grant" && step.first != "Return")
        all.push_back({step.first, fault.first, CatalogKind::kSampled});
    }
  }
  return all;
}

INSTANTIATE_TEST_SUITE_P(Each, Step, testing::ValuesIn(cases()), testing::PrintToStringParamName());

}  // namespace
}  // namespace dedup::sim
