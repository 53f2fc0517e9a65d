#include_next <linux/version.h>
