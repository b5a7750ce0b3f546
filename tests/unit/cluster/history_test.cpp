// SPDX-License-Identifier: GPL-2.0-or-later
// Random histories of three members. A test's number is its seed. An odd one begins with a sampled
// catalog.
#include <fmt/format.h>
#include <gtest/gtest.h>

#include <random>

#include "audit.hpp"
#include "cluster/membership.hpp"
#include "etcd_server.hpp"
#include "faults.hpp"

namespace dedup::sim {
namespace {

constexpr int kQuickSeeds = 4;

class History {
 public:
  History(EtcdServer& server, uint64_t seed)
      : server_(server),
        random_(seed),
        simulation_(server.url(), 10, seed % 2 != 0 ? CatalogKind::kSampled : CatalogKind::kExact) {
    for (int i = 0; i < 3; ++i) {
      Node& node = add_node();
      node.supply();
      write(node);
    }
    server_.save("last");
  }

  // Returns the first fault.
  std::string play(int steps) {
    for (; steps > 0 && fault_.empty(); --steps) step();
    if (!fault_.empty()) return fault_;
    while (!late_.empty()) deliver_late();
    // Only an active member adopts, and only a finished leave lets a member rest.
    for (Node* node : simulation_.members()) node->rejoin();
    fault_ = settle(simulation_);
    return fault_.empty() ? settle_and_empty(simulation_) : fault_;
  }

  const std::string& story() const { return story_; }

 private:
  uint64_t below(uint64_t end) { return random_() % end; }

  template <typename... Arguments>
  void tell(fmt::format_string<Arguments...> text, Arguments&&... arguments) {
    story_ += std::string(2 * busy_.size(), ' ') +
              fmt::format(text, std::forward<Arguments>(arguments)...) + '\n';
  }

  Node& add_node() {
    Node& node = simulation_.add_node();
    node.volume.stride = std::array{1, 101, 256}.at(below(3));
    return node;
  }

  void step() {
    const std::vector<Node*> members = simulation_.members();
    Node& node = *members.at(below(members.size()));
    const uint64_t choice = below(100);
    if (choice < 30) {
      write(node);
    } else if (choice < 36) {
      node.volume.cluster_free = (1 + below(3)) * 100 << 20;
      tell("{} wants {} MiB free", node.name, node.volume.cluster_free >> 20);
    } else if (choice < 44) {
      disturb_etcd();
    } else if (choice < 50) {
      deliver_late();
    } else if (choice < 52) {
      change_catalog();
    } else if (!busy_.contains(&node)) {
      act(node, members.size());
    }
    if (fault_.empty()) fault_ = find_danger(simulation_);
  }

  // There are few contents, so that most are duplicates. The runs straddle two regions.
  void write(Node& node) {
    const bool all = below(8) == 0;
    const uint64_t first = DD_REGION_BLOCKS - 60 + (all ? 0 : below(60));
    const uint64_t blocks = all ? 120 : 1 + below(60);
    const uint64_t content = all || below(5) == 0 ? 0 : 1 + below(50);
    const Content twin = below(10) == 0 ? kTwin : 0;
    const bool is_inline = content != 0 && below(3) == 0;
    tell("{} writes {} blocks at {} from {}{}", node.name, blocks, first, content + twin,
         is_inline ? " inline" : "");
    for (uint64_t i = 0; i < blocks; ++i) {
      const Content next = content != 0 ? contents_.at(content + i) + twin : 0;
      is_inline ? node.volume.write_inline(first + i, next) : node.volume.write(first + i, next);
    }
  }

  void disturb_etcd() {
    const uint64_t choice = below(5);
    tell("etcd is {}", choice < 2 ? "saved" : choice < 4 ? "restored" : "wiped");
    if (choice < 2) return server_.save("last");
    choice < 4 ? server_.restore("last") : server_.wipe();
  }

  void change_catalog() {
    const CatalogKind kind = below(2) == 0 ? CatalogKind::kSampled : CatalogKind::kExact;
    // It is refused while etcd does not know the cluster.
    if (!simulation_.view().era_record.exists()) return;
    tell("the catalog becomes {}", catalog_name(kind));
    cluster::change_catalog(simulation_.device, simulation_.etcd, kind);
  }

  void deliver_late() {
    if (late_.empty()) return;
    tell("a transaction arrives late");
    simulation_[0].etcd.deliver(late_.back());
    late_.pop_back();
  }

  void act(Node& node, size_t members) {
    const uint64_t choice = below(20);
    const dd_slot_state state = node.member.state();
    if (state != DD_SLOT_ACTIVE && choice < 8) {
      tell("{} rejoins", node.name);
      return node.rejoin();
    }
    const bool leaves =
        members == 3 && busy_.empty() && choice >= (state == DD_SLOT_LEAVING ? 12 : 18);
    tell("{} {}", node.name, leaves ? "leaves" : choice < 4 ? "collects" : "optimizes");
    busy_.insert(&node);
    const Outcome outcome = run_with_fault(
        simulation_, node,
        [&] {
          if (leaves) {
            node.leave();
          } else if (choice < 4) {
            node.collect();
          } else {
            node.run_pass();
            node.run_round(choice % 2 == 0 ? pass::Mode::kAll : pass::Mode::kAsked);
          }
        },
        some_fault(node));
    busy_.erase(&node);
    if (fault_.empty()) fault_ = outcome.danger;
    if (node.member.state() != DD_SLOT_VACANT) return;
    // A join is refused while etcd does not know the cluster.
    simulation_.members().front()->supply();
    tell("{} joins", add_node().name);
  }

  Fault some_fault(Node& node) {
    const auto told = [this](const char* what, const Observer& strike) {
      return [=, this](const Event& event) {
        tell("{} {}", what, event.describe());
        strike(event);
      };
    };
    const auto crash = [&node](const Event& event) {
      node.volume.crash();
      kill_daemon(event);
    };
    const auto delay = [this](const Event& event) {
      late_.push_back(event.body);
      lose_connection(event);
    };
    const auto repeat = [&node](const Event& event) { node.etcd.deliver(event.body); };
    const auto pause = [this](const Event&) {
      for (int i = 0; i < 3; ++i) step();
    };
    switch (below(10)) {
      case 0:
        return {below(120), is_any, told("killed", kill_daemon)};
      case 1:
        return {below(8), follows_change, told("crashes", crash)};
      case 2:
        return {below(40), is_request, told("cut off", lose_connection)};
      case 3:
        return {below(3), precedes_transaction, told("delayed", delay)};
      case 4:
        return {below(3), precedes_transaction, told("sends twice", repeat)};
      case 5:
        return {below(120), is_any, told("paused", pause)};
      case 6:
        return {below(8), precedes_change, told("paused", pause)};
      default:
        return {};
    }
  }

  EtcdServer& server_;
  std::mt19937_64 random_;
  Simulation simulation_;
  const std::vector<Content> contents_ = simulation_.contents(1, 110, 4);
  std::set<const Node*> busy_;
  std::vector<std::string> late_;
  std::string story_;
  std::string fault_;
};

class Histories : public testing::TestWithParam<int> {};

TEST_P(Histories, StaySafeAndLeakNothing) {
  EtcdServer server;
  History history(server, GetParam());
  std::string fault;
  try {
    fault = history.play(GetParam() >= kQuickSeeds ? 80 : 30);
  } catch (const Error& error) {
    fault = error.what();
  }
  EXPECT_EQ(fault, "") << history.story();
}

INSTANTIATE_TEST_SUITE_P(Seed, Histories, testing::Range(0, is_soak() ? 60 : kQuickSeeds));

}  // namespace
}  // namespace dedup::sim
