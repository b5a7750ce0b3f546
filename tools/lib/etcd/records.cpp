// SPDX-License-Identifier: GPL-2.0-or-later
#include "etcd/records.hpp"

#include <fmt/format.h>

#include <charconv>
#include <utility>

#include "disk/volume.hpp"

namespace dedup::cluster {
namespace {

constexpr uint8_t kRecordVersion = 1;
constexpr uint8_t kKeyedListingVersion = 2;
constexpr uint8_t kSamplesVersion = 3;
constexpr uint64_t kLastChunk = DD_LEDGER_BASE / kChunkBlocks;
constexpr std::string_view kKeyRoot = "/dm-dedup/";
constexpr size_t kKeyDigits = 10;
constexpr size_t kMaskBytes = kChunkBlocks / 8;
constexpr size_t kFingerprintBytes = 7;
// A mask starts with one of these, or with the number of places that follow.
constexpr uint8_t kBitsFollow = kMaskBytes;
constexpr uint8_t kAllBits = kMaskBytes + 1;

[[noreturn]] void reject_record(const std::string& key) {
  throw Error(
      fmt::format("The record {} in etcd is damaged. Never delete single keys: after "
                  "etcdctl del --prefix {} the members enter everything again",
                  key, key.substr(0, key.find('/', kKeyRoot.size()) + 1)));
}

class Writer {
 public:
  explicit Writer(uint8_t version = kRecordVersion) { byte(version); }

  void byte(uint64_t value) { bytes_ += static_cast<char>(value); }

  void number(uint64_t value) {
    for (; value >= 0x80; value >>= 7) byte(value | 0x80);
    byte(value);
  }

  void text(const std::string& value) {
    number(value.size());
    bytes_ += value;
  }

  void era(const Era& value) {
    number(value.number);
    number(value.id);
  }

  void mask(const Mask& value) {
    if (value.all()) return byte(kAllBits);
    const bool sparse = value.count() < kMaskBytes;
    byte(sparse ? value.count() : kBitsFollow);
    for (size_t bit = 0; sparse && bit < kChunkBlocks; ++bit) {
      if (value[bit]) byte(bit);
    }
    for (size_t i = 0; !sparse && i < kMaskBytes; ++i)
      byte((value >> 8 * i & Mask(0xff)).to_ulong());
  }

  void fingerprints(const Listing& listing) {
    mask(listing.places());
    for (const auto& [place, fingerprint] : listing.fingerprints) {
      for (size_t i = 0; i < kFingerprintBytes; ++i) byte(fingerprint >> 8 * i);
    }
  }

  std::string take() { return std::move(bytes_); }

 private:
  std::string bytes_;
};

class Reader {
 public:
  explicit Reader(const Record& record, uint8_t newest = kRecordVersion)
      : key_(record.key), rest_(record.value), version_(byte()) {
    if (version_ > newest)
      throw Error("The record " + key_ + " in etcd is of a newer dm-dedup: upgrade this host");
    require(version_ >= kRecordVersion);
  }

  uint8_t version() const { return version_; }

  void require(bool condition) const {
    if (!condition) reject_record(key_);
  }

  uint8_t byte() {
    require(!rest_.empty());
    const auto value = static_cast<uint8_t>(rest_.front());
    rest_.remove_prefix(1);
    return value;
  }

  uint64_t number(uint64_t most = ~0ULL) {
    uint64_t value = 0;
    for (unsigned shift = 0;; shift += 7) {
      const uint8_t next = byte();
      require(shift < 63 || next <= 1);
      value |= uint64_t{next & 0x7fU} << shift;
      if (next < 0x80) break;
    }
    require(value <= most);
    return value;
  }

  unsigned slot() { return static_cast<unsigned>(number(DD_SLOTS - 1)); }

  std::string text() {
    std::string value(number(DD_NAME_SIZE), '\0');
    for (char& letter : value) letter = static_cast<char>(byte());
    return value;
  }

  Era era() { return {number(1ULL << 61), number()}; }

  Mask mask() {
    const uint8_t form = byte();
    require(form <= kAllBits);
    Mask value;
    if (form == kAllBits) return value.set();
    for (size_t i = 0; i < form; ++i) {
      const uint8_t next = byte();
      value |= form == kBitsFollow ? Mask(next) << 8 * i : Mask(1) << next;
    }
    return value;
  }

  std::map<unsigned, uint64_t> fingerprints() {
    const Mask places = mask();
    std::map<unsigned, uint64_t> values;
    for (unsigned place = 0; place < kChunkBlocks; ++place) {
      for (size_t i = 0; places[place] && i < kFingerprintBytes; ++i)
        values[place] |= uint64_t{byte()} << 8 * i;
    }
    return values;
  }

  template <typename T>
  T finish(T value) const {
    require(rest_.empty());
    return value;
  }

 private:
  const std::string& key_;
  std::string_view rest_;
  uint8_t version_;
};

}  // namespace

Keys::Keys(const dd_super& label) : root_(std::string(kKeyRoot) + uuid_text(label) + "/") {}

std::string Keys::head(unsigned slot) const {
  return fmt::format("{}member/{:02x}", heads(), slot);
}
std::string Keys::owns(unsigned owner) const {
  return fmt::format("{}owns/{:02x}/", data(), owner);
}
std::string Keys::holds(unsigned slot) const {
  return fmt::format("{}holds/{:02x}/", data(), slot);
}
std::string Keys::index(unsigned slot) const {
  return fmt::format("{}index/{:02x}/", data(), slot);
}

std::string numbered(const std::string& prefix, uint64_t number) {
  return fmt::format("{}{:0{}x}", prefix, number, kKeyDigits);
}

KeyRange numbered(const std::string& prefix, uint64_t first, uint64_t end) {
  return {numbered(prefix, first), numbered(prefix, end)};
}

uint64_t number_in(const std::string& key) {
  const std::string_view digits = std::string_view(key).substr(key.rfind('/') + 1);
  uint64_t number = 0;
  const auto [end, error] = std::from_chars(digits.begin(), digits.end(), number, 16);
  if (error != std::errc() || end != digits.end()) reject_record(key);
  return number;
}

std::string CurrentEra::encode() const {
  Writer writer;
  writer.era(era);
  writer.number(etcd_identity);
  return writer.take();
}

CurrentEra CurrentEra::decode(const Record& record) {
  Reader reader(record);
  return reader.finish(CurrentEra{reader.era(), reader.number()});
}

std::string Head::encode() const {
  Writer writer;
  writer.number(vacant ? 1 : 0);
  for (const uint8_t byte : uuid) writer.byte(byte);
  writer.text(host.name);
  writer.text(host.machine);
  writer.era(era);
  writer.number(listings);
  writer.number(stamp);
  return writer.take();
}

Head Head::decode(const Record& record) {
  if (!record.exists()) return {};
  Reader reader(record);
  Head head{reader.number(1) != 0};
  for (uint8_t& byte : head.uuid) byte = reader.byte();
  head.host = {reader.text(), reader.text()};
  head.era = reader.era();
  head.listings = reader.number();
  head.stamp = reader.number();
  return reader.finish(head);
}

Mask Chunk::borrowed_by(unsigned slot) const {
  const auto found = holders.find(slot);
  return found != holders.end() ? found->second : Mask();
}

Mask Chunk::borrowed() const {
  Mask all;
  for (const auto& [slot, mask] : holders) all |= mask;
  return all;
}

void Chunk::set_borrowed_by(unsigned slot, const Mask& mask) {
  holders[slot] = mask;
  if (mask.none()) holders.erase(slot);
}

std::string Chunk::encode() const {
  Writer writer;
  writer.mask(offered);
  writer.mask(listed);
  writer.number(holders.size());
  for (const auto& [slot, mask] : holders) {
    writer.number(slot);
    writer.mask(mask);
  }
  writer.number(listings.size());
  for (const ListingId& id : listings) {
    writer.number(id.slot);
    writer.number(id.number);
  }
  return writer.take();
}

Chunk Chunk::decode(const Record& record) {
  if (!record.exists()) return {};
  Reader reader(record);
  Chunk chunk{reader.mask(), reader.mask()};
  for (uint64_t left = reader.number(DD_SLOTS); left != 0; --left) {
    const unsigned slot = reader.slot();
    reader.require(!chunk.holders.contains(slot));
    chunk.set_borrowed_by(slot, reader.mask());
  }
  for (uint64_t left = reader.number(kMostListings); left != 0; --left) {
    chunk.listings.push_back({reader.slot(), reader.number()});
  }
  return reader.finish(chunk);
}

Mask Listing::places() const {
  Mask all;
  for (const auto& [place, fingerprint] : fingerprints) all.set(place);
  return all;
}

std::string Listing::encode() const {
  Writer writer(key_id ? kKeyedListingVersion : kRecordVersion);
  writer.number(chunk);
  if (key_id) writer.number(*key_id);
  writer.fingerprints(*this);
  return writer.take();
}

Listing Listing::decode(const Record& record) {
  Reader reader(record, kKeyedListingVersion);
  Listing listing{reader.number(kLastChunk)};
  if (reader.version() == kKeyedListingVersion) listing.key_id = reader.number();
  listing.fingerprints = reader.fingerprints();
  return reader.finish(listing);
}

// Each chunk is given by its distance from the one before.
std::string Bundle::encode() const {
  const Listing& first = listings.begin()->second;
  if (!sampled) return first.encode();
  Writer writer(kSamplesVersion);
  writer.number(first.key_id.value_or(0));
  writer.number(listings.size());
  uint64_t next = 0;
  for (const auto& [chunk, listing] : listings) {
    writer.number(chunk - std::exchange(next, chunk + 1));
    writer.fingerprints(listing);
  }
  return writer.take();
}

Bundle Bundle::decode(const Record& record) {
  if (!record.exists()) return {};
  Reader reader(record, kSamplesVersion);
  if (reader.version() != kSamplesVersion) {
    const Listing only = Listing::decode(record);
    return {{{only.chunk, only}}};
  }
  Bundle bundle{.sampled = true};
  const uint64_t key_id = reader.number();
  for (uint64_t left = reader.number(kGroupChunks), next = 0; left != 0; --left) {
    const uint64_t chunk = next + reader.number(kLastChunk);
    reader.require(chunk <= kLastChunk);
    bundle.listings[chunk] = {chunk, reader.fingerprints(), key_id};
    next = chunk + 1;
  }
  reader.require(!bundle.listings.empty());
  return reader.finish(bundle);
}

std::string encode_owner(unsigned owner) {
  Writer writer;
  writer.number(owner);
  return writer.take();
}

std::optional<unsigned> decode_owner(const Record& grant) {
  if (!grant.exists()) return std::nullopt;
  Reader reader(grant);
  return reader.finish(static_cast<unsigned>(reader.number(kOrphan)));
}

}  // namespace dedup::cluster
