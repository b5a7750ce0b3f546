// SPDX-License-Identifier: GPL-2.0-or-later
#include "simulation.hpp"

#include <fmt/format.h>

#include <algorithm>

#include "cluster/listings.hpp"
#include "cluster/membership.hpp"
#include "disk/volume.hpp"

namespace dedup::sim {
namespace {

const std::string kNoText;

Slots new_cluster(BlockDevice& device, cluster::Etcd& etcd, CatalogKind kind) {
  dd_header label = cluster::plan_cluster(device, Hash::kAuto, kind);
  if (kind == CatalogKind::kSampled) std::ranges::fill(label.super.notes.secret, 1);
  cluster::create_cluster(device, label, etcd);
  return Slots(device);
}

}  // namespace

bool Event::changes_something() const {
  if (kind != kMessage) return kind != kRead;
  return std::ranges::any_of(
      std::array{"grant ", "pin ", "unpin ", "hold ", "release ", "share ", "move "},
      [&](const char* verb) { return what.starts_with(verb); });
}

std::string Event::describe() const {
  constexpr std::array kNames = {"a read of", "a transaction in", "the message", "a slot's write"};
  return fmt::format("{} {} {}", done ? "after" : "before", kNames.at(kind),
                     kind == kMessage || kind == kSlotWrite ? what.substr(0, 20) : "etcd");
}

std::string ObservedEtcd::post(const std::string& path, const std::string& body) {
  if (!observer_) return Etcd::post(path, body);
  const bool writes = body.find("\"request_put\"") != std::string::npos;
  const Event::Kind kind = writes ? Event::kTransaction : Event::kRead;
  observer_({kind, false, path, body});
  std::string answer = Etcd::post(path, body);
  observer_({kind, true, path, body});
  return answer;
}

uint64_t Node::SharedDevice::blocks() const { return node_.simulation_.device.blocks(); }

void Node::SharedDevice::read(PhysicalBlock first, std::span<std::byte> buffer) const {
  const uint64_t count = buffer.size() / kBlockSize;
  const dd_geometry geometry{
      .data_blocks = blocks(), .metadata_blocks = dd_min_metadata_blocks(blocks()), .member = true};
  if (!dd_block_is_usable(&geometry, first.value(), DD_USE_DATA))
    return node_.simulation_.device.read(first, buffer);
  if (node_.on_data_read) node_.on_data_read(first, count);
  for (uint64_t i = 0; i < count; ++i) {
    const Block bytes = bytes_of(node_.simulation_.data.at(first.value() + i));
    std::ranges::copy(bytes, buffer.subspan(i * kBlockSize).begin());
  }
}

void Node::SharedDevice::write(PhysicalBlock first, std::span<const std::byte> buffer) {
  node_.notify({Event::kSlotWrite, false, kNoText, kNoText});
  if (!node_.loses_slot_writes) node_.simulation_.device.write(first, buffer);
  node_.notify({Event::kSlotWrite, true, kNoText, kNoText});
}

Node::Node(Simulation& simulation, const std::string& title, uint64_t logical_blocks)
    : name(title),
      simulation_(simulation),
      metadata_("metadata", dd_min_metadata_blocks(simulation.data.size())),
      logical_blocks_(logical_blocks),
      directory(simulation.folder / title),
      etcd(simulation.url, observer),
      volume(simulation.data, uuid_text(super), __le64_to_cpu(super.slot), logical_blocks) {
  pass::make_private_directory(directory);
}

dd_super Node::join() {
  const dd_header planned =
      cluster::plan_member(slots, metadata_, {.name = name, .logical_blocks = logical_blocks_});
  return cluster::join(slots, metadata_, planned, {.endpoints = {simulation_.url}}, etcd, host)
      .super;
}

void Node::rejoin() {
  cluster::rejoin(slots, metadata_, super, {.endpoints = {simulation_.url}}, etcd, host);
}

void Node::notify(const Event& event) const {
  if (observer) observer(event);
}

std::string Node::send(const std::string& message) {
  notify({Event::kMessage, false, message, kNoText});
  std::string reply = volume.answer(message);
  notify({Event::kMessage, true, message, kNoText});
  return reply;
}

void Node::run_pass(pass::Mode mode) {
  pass::run_pass(primitives, directory, simulation_.memory, {}, mode, *this);
}

cluster::RoundReport Node::run_round(pass::Mode mode) {
  cluster::Collector collector;
  return cluster::run_round(member, collector, directory, simulation_.memory, mode, *this);
}

cluster::RoundReport Node::optimize(pass::Mode mode) {
  run_pass(mode);
  return run_round(mode);
}

void Node::collect() {
  try {
    cluster::Collector().run(member, *this);
  } catch (const cluster::Frozen&) {
    // As in a round: supply() registers the member if that is due.
  }
  supply();
}

cluster::Departure Node::leave() { return cluster::leave(member, directory, *this); }

void Node::write_run(uint64_t logical, Content first, uint64_t blocks) {
  for (uint64_t i = 0; i < blocks; ++i) {
    if (!volume.write(logical + i, first != 0 ? first + i : 0)) throw Error(name + " is full");
  }
}

void Node::write_all(uint64_t logical, std::span<const Content> contents) {
  for (const Content content : contents) write_run(logical++, content, 1);
}

Simulation::Simulation(std::string etcd_url, uint64_t groups, CatalogKind kind)
    : url(std::move(etcd_url)),
      data(groups * kGroupBlocks),
      device("shared", data.size()),
      etcd({.endpoints = {url}}),
      slots(new_cluster(device, etcd, kind)) {}

Node& Simulation::add_node(uint64_t logical_blocks) {
  const std::string name = fmt::format("host{}", nodes.size());
  return *nodes.emplace_back(std::make_unique<Node>(*this, name, logical_blocks));
}

std::vector<Node*> Simulation::members() {
  std::vector<Node*> found;
  for (const auto& node : nodes) {
    if (node->member.state() != DD_SLOT_VACANT) found.push_back(node.get());
  }
  return found;
}

std::vector<Content> Simulation::contents(Content first, size_t count, size_t sample_every) {
  const pass::FingerprintKey key(slots.secret());
  std::vector<Content> chosen;
  for (Content content = first; chosen.size() < count; ++content) {
    uint64_t fingerprint = fingerprint_of(content);
    key.apply({&fingerprint, 1});
    const bool wants_sample = sample_every != 0 && chosen.size() % sample_every == 0;
    if (cluster::is_listed(CatalogKind::kSampled, fingerprint) == wants_sample)
      chosen.push_back(content);
  }
  return chosen;
}

uint64_t Simulation::stored() const {
  uint64_t blocks = 0;
  for (const auto& node : nodes) blocks += node->volume.used();
  return blocks;
}

}  // namespace dedup::sim
