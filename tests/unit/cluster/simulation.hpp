// SPDX-License-Identifier: GPL-2.0-or-later
// The cluster's own code, run for simulated volumes against a real etcd.
#pragma once

#include "cluster/leave.hpp"
#include "cluster/round.hpp"
#include "memory_device.hpp"
#include "sandbox.hpp"
#include "simulated_volume.hpp"

namespace dedup::sim {

// Something that a member's daemon does to the world. Each is seen just before and just after.
struct Event {
  enum Kind { kRead, kTransaction, kMessage, kSlotWrite };

  Kind kind;
  bool done;
  const std::string& what;  // a request's path, or a message
  const std::string& body;

  bool changes_something() const;
  std::string describe() const;
};

// It may throw, or let anything else happen while the member is paused.
using Observer = std::function<void(const Event&)>;

// Ends a daemon. It is no exception that the daemon could catch.
struct Killed {};

class ObservedEtcd final : public cluster::Etcd {
 public:
  ObservedEtcd(const std::string& url, const Observer& observer)
      : Etcd({.endpoints = {url}}), observer_(observer) {}

  // Sends a transaction that an observer has seen, unobserved.
  void deliver(const std::string& body) { Etcd::post("/v3/kv/txn", body); }

 protected:
  std::string post(const std::string& path, const std::string& body) override;

 private:
  const Observer& observer_;
};

class Simulation;

// A host with one member.
class Node final : pass::Supervisor {
 public:
  Node(Simulation& simulation, const std::string& title, uint64_t logical_blocks);

  // What dedupctl's commands of these names do; optimize takes everything as settled.
  cluster::RoundReport optimize(pass::Mode mode = pass::Mode::kAll);
  cluster::Departure leave();
  void rejoin();
  // One half of optimize each.
  void run_pass(pass::Mode mode = pass::Mode::kAll);
  cluster::RoundReport run_round(pass::Mode mode = pass::Mode::kAll);
  cluster::RoundReport supply() { return cluster::run_supply(member); }
  // Only ends holds and pins, and then tends the grants.
  void collect();
  // Writes the contents first, first + 1, ...; or zeros if `first` is 0. Throws if there is no
  // room.
  void write_run(uint64_t logical, Content first, uint64_t blocks);
  void write_all(uint64_t logical, std::span<const Content> contents);
  void discard_all() { write_run(0, 0, volume.logical_blocks()); }

  const std::string name;
  Observer observer;
  // Then its writes to the slots are lost, which no protocol could survive.
  bool loses_slot_writes = false;
  // It may throw. It is told of each read of data by the member's daemon.
  std::function<void(PhysicalBlock first, uint64_t blocks)> on_data_read;
  // Those of them that its rate has been charged for.
  uint64_t blocks_counted = 0;

 private:
  class SharedDevice final : public BlockDevice {
   public:
    explicit SharedDevice(Node& node) : node_(node) {}

    std::string name() const override { return "shared"; }
    uint64_t blocks() const override;
    void read(PhysicalBlock first, std::span<std::byte> buffer) const override;
    void write(PhysicalBlock first, std::span<const std::byte> buffer) override;
    void flush() override {}

   private:
    Node& node_;
  };

  void step(pass::Activity, uint64_t, uint64_t) override {}
  void count_read(uint64_t blocks) override { blocks_counted += blocks; }
  bool is_idle() override { return true; }
  void note(const std::string& message) override { notes.push_back(message); }
  void notify(const Event& event) const;
  std::string send(const std::string& message);
  dd_super join();

  Simulation& simulation_;
  SharedDevice shared_{*this};
  MemoryDevice metadata_;
  const uint64_t logical_blocks_;

 public:
  const std::filesystem::path directory;
  const Host host{name, "machine"};
  Slots slots{shared_};
  ObservedEtcd etcd;
  const dd_super super = join();
  SimulatedVolume volume;
  const pass::Primitives primitives{name, [this](const std::string& text) { return send(text); }};
  cluster::Member member{primitives, slots, etcd, host};
  std::vector<std::string> notes;
};

// A new cluster, so many can use one etcd. Each node may run in a thread of its own.
class Simulation {
 public:
  // A sampled one always has the same secret, and so the same samples.
  Simulation(std::string etcd_url, uint64_t groups, CatalogKind kind = CatalogKind::kExact);

  // It has joined, and has no space yet.
  Node& add_node(uint64_t logical_blocks = 2 * DD_REGION_BLOCKS);
  // Those that have a slot.
  std::vector<Node*> members();
  Node& operator[](size_t index) { return *nodes.at(index); }
  cluster::View view() { return {slots, etcd}; }
  void damage_slot(unsigned slot) {
    device.write(PhysicalBlock(DD_FIRST_SLOT_BLOCK + slot), Block{});
  }
  // The contents from `first` on, of which exactly one in so many is a sample, or none for 0.
  std::vector<Content> contents(Content first, size_t count, size_t sample_every);
  // Blocks that the members' own groups hold.
  uint64_t stored() const;

  const std::string url;
  const TemporaryFolder folder;
  const pass::IndexMemory memory{256 << 20};
  SharedData data;
  MemoryDevice device;  // its label and slots; the data is above
  cluster::Etcd etcd;   // a bystander's
  Slots slots;
  const cluster::Keys keys{slots.label()};
  std::vector<std::unique_ptr<Node>> nodes;
};

}  // namespace dedup::sim
