/* This tree stands in for the kernel's headers, which an XDP program does not need. */
#define CONFIG_BPF_SYSCALL 1
#define __user
#define __force
