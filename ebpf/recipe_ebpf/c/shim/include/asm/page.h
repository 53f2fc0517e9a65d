/* Empty: BCC's prelude asks for it, and our programs need nothing from it. */
