// SPDX-License-Identifier: GPL-2.0-or-later
// --fenced vouches for one host or member. A word that could stand for another is refused.
#include <gmock/gmock.h>

#include "cluster/membership.hpp"
#include "disk/volume.hpp"
#include "etcd_server.hpp"

namespace dedup::sim {
namespace {

using testing::HasSubstr;
using testing::ThrowsMessage;

class Naming : public testing::Test {
 protected:
  void take_over(Node& node, const Host& host, const std::string& word) {
    cluster::take_over(simulation.slots, node.super, simulation.etcd, host, word);
  }

  Host host_of(const Node& node) { return simulation.view().slots[node.member.slot].host; }
  unsigned find(const std::string& word) { return cluster::find_slot(simulation.view(), word); }

  EtcdServer server;
  Simulation simulation{server.url(), 12};
  Node& a = simulation.add_node();
  Node& b = simulation.add_node();
  const Host first{"first", "1"};
  const Host second{"second", "2"};
};

TEST_F(Naming, ASecondTakeoverOfADeadHostTakesNothingFromTheFirst) {
  ASSERT_EQ(a.super.name, a.host.name);
  take_over(a, first, a.host.name);
  EXPECT_FALSE(cluster::is_named_by(simulation.view(), a.super, a.host.name));
  EXPECT_THROW(take_over(a, second, a.host.name), Error);
  EXPECT_EQ(host_of(a), first);
  take_over(a, second, first.name);
  EXPECT_EQ(host_of(a), second);
}

TEST_F(Naming, TwoHostsOfOneNameAreToldApartByTheirMembers) {
  const Host twin{first.name, "twin"};
  take_over(a, first, a.host.name);
  take_over(b, twin, b.host.name);
  for (Node* node : {&a, &b}) {
    EXPECT_THAT([&] { take_over(*node, second, first.name); },
                ThrowsMessage<Error>(HasSubstr("2 hosts are named 'first'")));
  }
  EXPECT_EQ(host_of(a), first);
  EXPECT_EQ(host_of(b), twin);
  // To either of them, the name can only mean the other.
  take_over(a, twin, first.name);
  EXPECT_EQ(host_of(a), twin);
  take_over(b, second, uuid_text(b.super));
  EXPECT_EQ(host_of(b), second);
}

TEST_F(Naming, ADamagedSlotsNumberNamesItOnlyIfNoMemberIsKnownThere) {
  simulation.damage_slot(b.member.slot);
  simulation.damage_slot(9);
  for (const std::string prefix : {"", "slot "}) {
    EXPECT_THAT([&] { find(prefix + std::to_string(b.member.slot)); },
                ThrowsMessage<Error>(HasSubstr(uuid_text(b.super) + " on " + b.host.name)));
    EXPECT_EQ(find(prefix + "9"), 9);
  }
  EXPECT_EQ(find(uuid_text(b.super)), b.member.slot);
  EXPECT_THROW(find(uuid_text(Uuid{})), Error);
}

TEST_F(Naming, ANameThatIsAnotherSlotsNumberNamesNeither) {
  Slot slot = simulation.view().slots[0];
  slot.name = "1";
  simulation.slots.write(0, slot);
  EXPECT_THAT([&] { find("1"); }, ThrowsMessage<Error>(HasSubstr("'slot 0' or 'slot 1'")));
  EXPECT_EQ(find("slot 0"), 0);
  EXPECT_EQ(find("slot 1"), 1);
  EXPECT_EQ(find(b.name), 1);
}

}  // namespace
}  // namespace dedup::sim
