#include "common/in_app/in_app.h"

#include <gtest/gtest.h>

namespace treefall {
namespace {

constexpr PythonFile kScript{"/srv/venv/bin/serve", "__main__"};
constexpr PythonFile kJson{"/opt/py/json/decoder.py", "json.decoder"};
constexpr PythonFile kShop{"/opt/py/site-packages/shop/cart.py", "shop.cart"};
constexpr PythonFile kAgentFile{"/opt/agent/treefall/wsgi.py", "treefall.wsgi"};

class InAppTest : public ::testing::Test {
 protected:
  PythonProcess process{.standard_library = {"/opt/py/"}, .agent_folder = "/opt/agent/treefall/"};
};

TEST_F(InAppTest, EverythingButLibrariesAndTheAgentIsInApp) {
  EXPECT_EQ(LocationOf(kScript, process), PythonLocation::kOther);
  EXPECT_EQ(LocationOf(kJson, process), PythonLocation::kStandardLibrary);
  EXPECT_EQ(LocationOf(kShop, process), PythonLocation::kInstalledPackage);
  EXPECT_EQ(LocationOf(kAgentFile, process), PythonLocation::kAgent);
  EXPECT_TRUE(IsInApp(kScript, process));
  for (const PythonFile& file : {kJson, kShop, kAgentFile, PythonFile{"<frozen runpy>", "runpy"},
                                 PythonFile{"/srv/a.egg/a.py", "a"}}) {
    EXPECT_FALSE(IsInApp(file, process)) << file.path;
  }
}

TEST_F(InAppTest, GuessesOnlyWhereItLacksTheFacts) {
  for (const PythonFile& file : {PythonFile{"/var/lib/python3-jobs/run.py", "run"},
                                 PythonFile{"/srv/treefall.py", "treefall"}}) {
    EXPECT_TRUE(IsInApp(file, process)) << file.path;
    EXPECT_FALSE(IsInApp(file, {})) << file.path;
  }
}

TEST_F(InAppTest, GeneratedCodeBelongsToItsModule) {
  EXPECT_TRUE(IsInApp({"<string>", "shop.cart"}, process));
  EXPECT_FALSE(IsInApp({"<string>", "shop.cart", kShop.path}, process));
  EXPECT_FALSE(IsInApp({"<frozen os>", "os", "/srv/os.py"}, process));
}

TEST_F(InAppTest, TheUserListsWholePackagesAndFolders) {
  for (const char* entry : {"shop", "shop.cart", "/", "/opt/py/site-packages/shop"}) {
    process.in_app = {entry};
    EXPECT_TRUE(IsInApp(kShop, process)) << entry;
  }
  for (const char* entry : {"sho", "cart", "/opt/p", "/opt/py/site-packages/shop/cart"}) {
    process.in_app = {entry};
    EXPECT_FALSE(IsInApp(kShop, process)) << entry;
  }
  process.in_app = {"json", "treefall", "/opt/agent"};
  EXPECT_TRUE(IsInApp(kJson, process));
  EXPECT_FALSE(IsInApp(kAgentFile, process));
}

TEST_F(InAppTest, TheMainModuleIsInAppUnlessItIsTheStandardLibrarys) {
  for (const char* name : {"__main__", "__mp_main__"}) {
    process.in_app = {name};
    EXPECT_TRUE(IsInApp({kShop.path, name}, process));
    EXPECT_FALSE(IsInApp({kJson.path, name}, process));
    process.in_app = {"/opt/py/json"};
    EXPECT_TRUE(IsInApp({kJson.path, name}, process));
  }
}

TEST_F(InAppTest, ThePackageThatIsRunIsInAppUnlessItsScriptIsARunner) {
  constexpr PythonFile kFlask{"/opt/py/site-packages/flask/app.py", "flask.app"};
  process.script_package = "shop";
  EXPECT_TRUE(IsInApp(kScript, process) && IsInApp(kShop, process));
  process.script_package = "flask";
  EXPECT_FALSE(IsInApp(kScript, process) || IsInApp(kFlask, process));
  process.main_package = "shop";
  EXPECT_TRUE(IsInApp(kShop, process));
  process.main_package = "json";
  EXPECT_FALSE(IsInApp(kJson, process));
}

TEST(InAppBinaryTest, SystemAndInstalledLibrariesAreInAppOnlyIfListed) {
  EXPECT_TRUE(IsBinaryInApp({}, "/srv/libshop.so", false));
  EXPECT_TRUE(IsBinaryInApp({}, "/usr/lib/shop/server", true));
  for (const char* path : {"/usr/lib/shop.so", "/srv/site-packages/shop/_fast.so"}) {
    EXPECT_FALSE(IsBinaryInApp({"sho"}, path, false)) << path;
    EXPECT_TRUE(IsBinaryInApp({"shop"}, path, false)) << path;
  }
  EXPECT_FALSE(IsBinaryInApp({"/usr"}, "/usr/bin/python3.13", true));
}

}  // namespace
}  // namespace treefall
