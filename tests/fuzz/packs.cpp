// SPDX-License-Identifier: GPL-2.0-or-later
// Any pack, sealed so that the checksums hide nothing from the checks and the decoder behind them.
#include <zstd.h>

#include <vector>

#include "disk/pack_reader.hpp"
#include "input.hpp"

namespace {

using dedup::Block;

constexpr uint64_t kHead = 1000;

// It has one pack, in an allocation of just that size.
class OnePack final : public dedup::BlockDevice {
 public:
  std::string name() const override { return "fuzz"; }
  uint64_t blocks() const override { return kHead + image.size(); }
  void read(dedup::PhysicalBlock first, std::span<std::byte> buffer) const override {
    REQUIRE(first.value() == kHead && buffer.size() == image.size() * DD_BLOCK_SIZE);
    memcpy(buffer.data(), image.data(), buffer.size());
  }
  void write(dedup::PhysicalBlock, std::span<const std::byte>) override { abort(); }
  void flush() override { abort(); }

  uint64_t pack() const { return dd_packed_address(kHead, image.size(), 0); }

  std::vector<Block> image;
};

struct Sample {
  std::vector<Block> content;
  OnePack device;
};

// The first `noise` bytes of each block are from a small alphabet, and the rest repeat them.
Sample make_sample(unsigned places, unsigned noise) {
  Sample sample{std::vector<Block>(places), {}};
  uint32_t state = places;
  for (Block& block : sample.content) {
    for (size_t at = 0; at < block.size(); ++at) {
      state = state * 1664525 + 1013904223;
      block[at] = at < noise ? static_cast<std::byte>(state >> 27) : block[at - noise];
    }
  }
  std::vector<Block>& image = sample.device.image;
  image.resize(DD_PACK_MAX_LENGTH);
  const auto room = std::as_writable_bytes(std::span(image)).subspan(dd_pack_frame_offset(places));
  const size_t bytes = ZSTD_compress(room.data(), room.size(), sample.content.data(),
                                     places * DD_BLOCK_SIZE, DD_PACK_LEVEL);
  image.resize(dd_pack_length_for(places, bytes));
  const std::array<__u64, DD_PACK_PLACES> fingerprints{};
  dd_pack_seal(image.data(), sample.device.pack(), DD_HASH_XXHASH64, fingerprints.data(), places,
               bytes);
  return sample;
}

// Unlike dd_pack_seal(), it takes the header as it is.
void reseal(std::span<std::byte> bytes, uint64_t pack) {
  auto& header = *reinterpret_cast<dd_pack_header*>(bytes.data());
  const size_t offset = dd_pack_frame_offset(header.places);
  header.body_checksum = ~dd_crc32c(~0U, &bytes[offset], bytes.size() - offset);
  header.checksum = ~dd_crc32c(dd_crc32c(~0U, &pack, sizeof(pack)), &bytes[sizeof(header.checksum)],
                               offset - sizeof(header.checksum));
}

}  // namespace

extern "C" int LLVMFuzzerTestOneInput(const uint8_t* data, size_t size) {
  static const std::array kSamples{make_sample(3, 9), make_sample(5, 3000), make_sample(32, 40),
                                   make_sample(32, 700)};
  Input input(data, size);
  const auto choices = input.take<uint8_t>();
  const Sample& sample = kSamples[choices % kSamples.size()];
  OnePack device = sample.device;
  if ((choices & 0x1c) == 0x1c) {
    device.image.resize(DD_PACK_MIN_LENGTH + input.take<uint8_t>() % (DD_PACK_MAX_LENGTH - 1));
  }
  const auto bytes = std::as_writable_bytes(std::span(device.image));
  auto& header = *reinterpret_cast<dd_pack_header*>(bytes.data());
  const size_t frame = dd_pack_frame_offset(header.places);
  if ((choices & 0x60) == 0x60) input.mutate(header);
  while (!input.empty()) {
    input.mutate(bytes[(frame + input.take<uint16_t>()) % bytes.size()]);
  }
  const bool is_resealed = (choices & 0x80) == 0;
  if (is_resealed) reseal(bytes, device.pack());

  const bool is_untouched = device.pack() == sample.device.pack() &&
                            memcmp(bytes.data(), sample.device.image.data(), bytes.size()) == 0;
  const bool is_accepted = dd_pack_fault(bytes.data(), device.pack()) == nullptr;
  if (is_accepted) {
    const std::vector<Block> head{device.image.front()};
    REQUIRE(dd_pack_header_fault(head.data(), device.pack()) == nullptr);
    REQUIRE(header.places > device.image.size() && header.places <= DD_PACK_PLACES);
    REQUIRE(dd_pack_frame_offset(header.places) + header.frame_bytes <= bytes.size());
  }
  dedup::PackReader reader(device);
  reader.load(device.pack());
  REQUIRE(reader.fault() == nullptr ? is_accepted : !is_untouched);
  REQUIRE(reader.places() == (reader.fault() == nullptr ? header.places : 0));
  for (unsigned place = 0; place < DD_PACK_PLACES; ++place) {
    const Block* content = reader.content(place);
    REQUIRE((content != nullptr) == (place < reader.places()));
    if (content == nullptr || !is_untouched) continue;
    REQUIRE(memcmp(content, &sample.content[place], DD_BLOCK_SIZE) == 0);
  }
  return 0;
}
