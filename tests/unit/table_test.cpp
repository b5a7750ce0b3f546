// SPDX-License-Identifier: GPL-2.0-or-later
// What the tools leave to util-linux's libraries: columns of text, and the list of mounts.
#include "base/table.hpp"

#include <gmock/gmock.h>
#include <sys/sysmacros.h>
#include <unistd.h>

#include <fstream>

#include "sys/mounts.hpp"

namespace dedup {
namespace {

TEST(Columns, AreTwoSpacesApartAndNoLineEndsInASpace) {
  EXPECT_EQ(aligned({{"NAME", "MODE", "SIZE"}, {"a long name", "", "1"}, {}, {"b", "rw"}}),
            "NAME         MODE  SIZE\na long name        1\n\nb            rw\n");
  EXPECT_EQ(aligned({{"", "a"}, {"b", "c"}, {}}), "   a\nb  c\n\n");
  EXPECT_EQ(aligned({}), "");
}

TEST(Columns, AreAsWideAsTheirTextAppears) {
  EXPECT_EQ(aligned({{"Grüße", "1"}, {"日本", "2"}, {"a\n\\", "3"}}),
            "Grüße   1\n日本    2\na\\x0a\\  3\n");
  const std::string wide(5000, 'x');
  EXPECT_EQ(aligned({{wide, wide}}), wide + "  " + wide + "\n");
}

TEST(Mounts, HaveTheirDeviceAndTheirPathsUnescaped) {
  const std::filesystem::path process = testing::TempDir() + "mounts-" + std::to_string(getpid());
  EXPECT_TRUE(mounts_of(process).empty());
  std::filesystem::create_directory(process);
  std::ofstream(process / "mountinfo")
      << "36 25 253:4 / /srv/my\\040files rw shared:1 - ext4 /dev/mapper/home rw\n";
  EXPECT_THAT(mounts_of(process),
              testing::ElementsAre(testing::FieldsAre(makedev(253, 4), "/dev/mapper/home",
                                                      "/srv/my files", "ext4", "/")));
  std::filesystem::remove_all(process);
}

}  // namespace
}  // namespace dedup
