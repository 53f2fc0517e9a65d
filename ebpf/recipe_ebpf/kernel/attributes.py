"""The structs that bpf(2) takes and gives, as linux/bpf.h names them, each as far as we use it."""

from recipe_ebpf.kernel.layout import U8, U32, U64, Array, Struct, Type

_NAME = Array(U8, 16)
_ADDRESS = U64


def _words(*names: str) -> dict[str, Type]:
    return dict.fromkeys(names, U32)


MAP_CREATE = Struct(
    "bpf_attr",
    **_words("map_type", "key_size", "value_size", "max_entries", "map_flags", "inner_map_fd", "numa_node"),
    map_name=_NAME,
    **_words("map_ifindex", "btf_fd", "btf_key_type_id", "btf_value_type_id"),
)
MAP_ELEMENT = Struct("bpf_attr", map_fd=U32, key=_ADDRESS, value=_ADDRESS, flags=U64)
MAP_BATCH = Struct(
    "bpf_attr",
    **dict.fromkeys(("in_batch", "out_batch", "keys", "values"), _ADDRESS),
    count=U32,
    map_fd=U32,
    elem_flags=U64,
    flags=U64,
)
PROG_LOAD = Struct(
    "bpf_attr",
    **_words("prog_type", "insn_cnt"),
    insns=_ADDRESS,
    license=_ADDRESS,
    **_words("log_level", "log_size"),
    log_buf=_ADDRESS,
    **_words("kern_version", "prog_flags"),
    prog_name=_NAME,
    **_words("prog_ifindex", "expected_attach_type", "prog_btf_fd", "func_info_rec_size"),
    func_info=_ADDRESS,
    func_info_cnt=U32,
)
PROG_ATTACH = Struct("bpf_attr", **_words("target_ifindex", "attach_bpf_fd", "attach_type", "attach_flags"))
PROG_BIND_MAP = Struct("bpf_attr", **_words("prog_fd", "map_fd", "flags"))
PROG_QUERY = Struct(
    "bpf_attr",
    **_words("target_ifindex", "attach_type", "query_flags", "attach_flags"),
    prog_ids=_ADDRESS,
    count=U32,
    # The kernel writes the revision, so the struct must reach that far.
    **dict.fromkeys(("prog_attach_flags", "link_ids", "link_attach_flags"), _ADDRESS),
    revision=U64,
)
TEST_RUN = Struct(
    "bpf_attr",
    **_words("prog_fd", "retval", "data_size_in", "data_size_out"),
    data_in=_ADDRESS,
    data_out=_ADDRESS,
    **_words("repeat", "duration", "ctx_size_in", "ctx_size_out"),
    ctx_in=_ADDRESS,
    ctx_out=_ADDRESS,
)
GET_BY_ID = Struct("bpf_attr", **_words("id", "next_id", "open_flags"))
GET_INFO = Struct("bpf_attr", bpf_fd=U32, info_len=U32, info=_ADDRESS)
BTF_LOAD = Struct("bpf_attr", btf=_ADDRESS, btf_log_buf=_ADDRESS, **_words("btf_size", "btf_log_size", "btf_log_level"))
RAW_TRACEPOINT_OPEN = Struct("bpf_attr", name=_ADDRESS, prog_fd=U32)
ENABLE_STATS = Struct("bpf_attr", type=U32)

FUNC_INFO = Struct("bpf_func_info", insn_off=U32, type_id=U32)
MAP_INFO = Struct(
    "bpf_map_info", **_words("type", "id", "key_size", "value_size", "max_entries", "map_flags"), name=_NAME
)
PROG_INFO = Struct(
    "bpf_prog_info",
    **_words("type", "id"),
    tag=Array(U8, 8),
    **_words("jited_prog_len", "xlated_prog_len"),
    **dict.fromkeys(("jited_prog_insns", "xlated_prog_insns"), _ADDRESS),
    load_time=U64,
    **_words("created_by_uid", "nr_map_ids"),
    map_ids=_ADDRESS,
    name=_NAME,
)
XDP_CONTEXT = Struct(
    "xdp_md", **_words("data", "data_end", "data_meta", "ingress_ifindex", "rx_queue_index", "egress_ifindex")
)
TRACEPOINT_CONTEXT = Struct("bpf_raw_tracepoint_args", unused=Array(U64, 3))
TC_CONTEXT = Struct(
    "__sk_buff",
    **_words("len", "pkt_type", "mark", "queue_mapping", "protocol", "vlan_present", "vlan_tci", "vlan_proto"),
    **_words("priority", "ingress_ifindex", "ifindex"),
    unused=Array(U32, 33),
    gso_size=U32,
    unused_too=Array(U32, 3),
)
