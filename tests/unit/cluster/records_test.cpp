// SPDX-License-Identifier: GPL-2.0-or-later
#include "etcd/records.hpp"

#include <gmock/gmock.h>
#include <rapidcheck/gtest.h>

#include <random>

namespace dedup::cluster {
namespace {

using Random = std::mt19937_64;

Random seeded() { return Random(*rc::gen::resize(100, rc::gen::arbitrary<uint64_t>())); }
Record stored(const std::string& value) { return {"/the/key", value, 2, 2}; }
uint64_t any_width(Random& random) { return random() >> random() % 64; }

// Around the sizes at which its encoding changes.
Mask some_mask(Random& random) {
  constexpr std::array<size_t, 8> kCounts = {1, 2, 31, 32, 33, 128, 255, 256};
  Mask mask;
  for (const size_t count = kCounts.at(random() % kCounts.size()); mask.count() < count;) {
    mask.set(random() % kChunkBlocks);
  }
  return mask;
}

Chunk some_chunk(Random& random) {
  Chunk chunk{some_mask(random)};
  chunk.listed = chunk.offered & some_mask(random);
  for (uint64_t left = random() % 4; left != 0; --left)
    chunk.holders[random() % DD_SLOTS] = some_mask(random);
  for (uint64_t left = random() % (kMostListings + 1); left != 0; --left) {
    chunk.listings.push_back({static_cast<unsigned>(random() % DD_SLOTS), any_width(random)});
  }
  return chunk;
}

Listing some_listing(Random& random) {
  Listing listing{any_width(random) % (DD_LEDGER_BASE / kChunkBlocks)};
  const Mask places = some_mask(random);
  for (unsigned place = 0; place < kChunkBlocks; ++place) {
    if (places[place]) listing.fingerprints[place] = random() >> 8;
  }
  if (random() % 2 == 0) listing.key_id = any_width(random);
  return listing;
}

Bundle some_samples(Random& random) {
  Bundle bundle{.sampled = true};
  const uint64_t key_id = any_width(random);
  for (uint64_t left = 1 + random() % 4; left != 0; --left) {
    Listing listing = some_listing(random);
    listing.key_id = key_id;
    bundle.listings[listing.chunk] = listing;
  }
  return bundle;
}

CurrentEra some_current_era(Random& random) {
  return {{any_width(random) >> 4, random()}, any_width(random)};
}

Head some_head(Random& random) {
  Head head;
  head.vacant = random() % 2 == 0;
  for (uint8_t& byte : head.uuid) byte = random();
  head.host = {std::string(random() % DD_NAME_SIZE, 'n'),
               std::string(random() % DD_NAME_SIZE, 'm')};
  head.era = some_current_era(random).era;
  head.listings = any_width(random);
  return head;
}

// A sound value, and a function that decodes one of its kind and encodes that again.
struct Specimen {
  std::string value;
  std::function<std::string(const std::string&)> recode;
};

template <typename T>
Specimen specimen_of(const T& sound) {
  return {sound.encode(),
          [](const std::string& value) { return T::decode(stored(value)).encode(); }};
}

std::vector<Specimen> one_of_each_kind(Random& random) {
  return {specimen_of(some_chunk(random)),
          specimen_of(some_listing(random)),
          specimen_of(some_samples(random)),
          specimen_of(some_current_era(random)),
          specimen_of(some_head(random)),
          {encode_owner(random() % (kOrphan + 1)), [](const std::string& value) {
             return encode_owner(decode_owner(stored(value)).value_or(~0U));
           }}};
}

std::optional<std::string> recoded(const Specimen& specimen, const std::string& value) {
  try {
    return specimen.recode(value);
  } catch (const Error& error) {
    RC_ASSERT(std::string(error.what()).find("/the/key") != std::string::npos);
    return std::nullopt;
  }
}

RC_GTEST_PROP(Records, AreReadAsTheyWereWritten, ()) {
  Random random = seeded();
  const Chunk chunk = some_chunk(random);
  RC_ASSERT(Chunk::decode(stored(chunk.encode())) == chunk);
  const Listing listing = some_listing(random);
  RC_ASSERT(Listing::decode(stored(listing.encode())) == listing);
  RC_ASSERT((Bundle::decode(stored(listing.encode())) == Bundle{{{listing.chunk, listing}}}));
  const Bundle samples = some_samples(random);
  RC_ASSERT(Bundle::decode(stored(samples.encode())) == samples);
  const CurrentEra current_era = some_current_era(random);
  const CurrentEra current_read = CurrentEra::decode(stored(current_era.encode()));
  RC_ASSERT(current_read.era == current_era.era);
  RC_ASSERT(current_read.etcd_identity == current_era.etcd_identity);
  const Head head = some_head(random);
  const Head read = Head::decode(stored(head.encode()));
  RC_ASSERT(std::tie(read.vacant, read.uuid, read.host, read.era, read.listings) ==
            std::tie(head.vacant, head.uuid, head.host, head.era, head.listings));
  const unsigned owner = random() % (kOrphan + 1);
  RC_ASSERT(decode_owner(stored(encode_owner(owner))) == owner);
}

RC_GTEST_PROP(Records, AreRefusedIfShortLongOrOfAnotherVersion, ()) {
  Random random = seeded();
  for (const Specimen& specimen : one_of_each_kind(random)) {
    const std::string& value = specimen.value;
    for (const size_t size : {size_t{0}, size_t{1}, random() % value.size(), value.size() - 1}) {
      RC_ASSERT(!recoded(specimen, value.substr(0, size)));
    }
    RC_ASSERT(!recoded(specimen, value + static_cast<char>(random())));
    RC_ASSERT(!recoded(specimen, '\4' + value.substr(1)));
  }
}

RC_GTEST_PROP(Records, WhenDamagedAreRefusedOrReadAsSoundOnes, ()) {
  Random random = seeded();
  for (const Specimen& specimen : one_of_each_kind(random)) {
    for (int attempt = 0; attempt < 10; ++attempt) {
      std::string value = specimen.value;
      const size_t at = random() % std::min<size_t>(value.size(), attempt < 5 ? 8 : value.size());
      value.replace(at, random() % 3, random() % 12,
                    random() % 2 == 0 ? '\xff' : static_cast<char>(random()));
      if (const auto sound = recoded(specimen, value))
        RC_ASSERT(recoded(specimen, *sound) == sound);
    }
  }
}

TEST(Records, NameNoSlotOrChunkThatCannotExist) {
  EXPECT_THROW(decode_owner(stored(encode_owner(kOrphan + 1))), Error);
  for (const Chunk& chunk :
       {Chunk{.holders = {{DD_SLOTS, Mask(1)}}}, Chunk{.listings = {{DD_SLOTS, 0}}},
        Chunk{.listings = std::vector<ListingId>(kMostListings + 1)}}) {
    EXPECT_THROW(Chunk::decode(stored(chunk.encode())), Error);
  }
  EXPECT_THROW(Listing::decode(stored(Listing{DD_LEDGER_BASE}.encode())), Error);
}

// Members of different versions share one etcd.
TEST(Records, KeepTheirBytes) {
  using namespace std::string_literals;
  EXPECT_EQ((CurrentEra{{1, 300}, 7}.encode()), "\1\1\xac\2\7"s);
  EXPECT_EQ((Head{false, {9}, {"a", "m"}, {1, 2}, 3, 4}.encode()),
            "\1\0\11"s + std::string(15, '\0') + "\1a\1m\1\2\3\4");
  EXPECT_EQ((Chunk{Mask().set(), Mask(0xffffffff), {{5, Mask(6)}}, {{7, 8}}}.encode()),
            "\1\41\40\xff\xff\xff\xff"s + std::string(28, '\0') + "\1\5\2\1\2\1\7\10");
  EXPECT_EQ((Listing{3, {{4, 0x07060504030201}}}.encode()), "\1\3\1\4\1\2\3\4\5\6\7"s);
  EXPECT_EQ((Listing{3, {{4, 0x07060504030201}}, 9}.encode()), "\2\3\11\1\4\1\2\3\4\5\6\7"s);
  const Bundle samples{{{3, {3, {{4, 0x07060504030201}}, 9}}, {6, {6, {{5, 1}}, 9}}}, true};
  EXPECT_EQ(samples.encode(), "\3\11\2\3\1\4\1\2\3\4\5\6\7\2\1\5\1\0\0\0\0\0\0"s);
  EXPECT_EQ(encode_owner(kOrphan), "\1\x80\1"s);
}

TEST(Records, OfANewerVersionAreNotCalledDamaged) {
  EXPECT_THAT([] { Head::decode(stored("\2")); },
              testing::ThrowsMessage<Error>(testing::HasSubstr("upgrade this host")));
}

TEST(Records, ThatAreMissingAreEmpty) {
  EXPECT_TRUE(Chunk::decode({"/k"}).empty());
  EXPECT_TRUE(Head::decode({"/k"}).vacant);
  EXPECT_FALSE(decode_owner({"/k"}));
  EXPECT_TRUE(Bundle::decode({"/k"}).listings.empty());
}

RC_GTEST_PROP(Keys, SortAsTheirNumbersDo, ()) {
  Random random = seeded();
  const uint64_t one = any_width(random) % (DD_LEDGER_BASE / kChunkBlocks);
  const uint64_t other = any_width(random) % (DD_LEDGER_BASE / kChunkBlocks);
  RC_ASSERT(number_in(numbered("/p/", one)) == one);
  RC_ASSERT((numbered("/p/", one) < numbered("/p/", other)) == (one < other));
}

TEST(Keys, ThatEndInNoNumberAreRefused) {
  for (const char* key : {"/p/", "/p/xyz", "/p/12 ", "/p/-1", "/p/10000000000000000"}) {
    EXPECT_THROW(number_in(key), Error) << key;
  }
}

}  // namespace
}  // namespace dedup::cluster
