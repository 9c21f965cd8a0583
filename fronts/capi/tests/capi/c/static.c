/* Linked with -static. argv[1] is an rdma:// address. */
#include "check.h"

int main(int argc, char **argv)
{
    CHECK(argc == 2);
    REFUSED(cdafs_init(argv[1]), ENODEV, "fully static");
    CHECK(cdafs_init(NULL) == 0);
    put(create("file"), "over tcp");
    CHECK(cdafs_disconnect() == 0);
}
