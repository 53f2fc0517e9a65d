"""Where codewords come from. A source gives arrays of `wire.OBSERVATION`, in the order of their arrival."""
