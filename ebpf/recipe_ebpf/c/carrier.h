/* A switch is compiled for one carrier. carriers.py names it as CARRIER, and states its properties as CARRIER_*.
 * All else that sets it apart is in its folder under carriers/, without which the compilation fails.
 *
 * mark.h, for both programs:
 *   hash_of            the packet hash of a noted packet
 *   complete_mark      add this switch to a copy of the note's mark, if that is otherwise left to the departure
 * arrive.h, for switch.c, with a `struct arrival` for what it keeps between the calls:
 *   pass_untraceable   for a packet that cannot be traced
 *   arrive             fill in the note, and return the counter, or TRACEABLE if the departure will count it
 *   leave_by_redirect  with --forward, in place of the egress program. `room` is what the route says of a larger packet
 *   rewrite            the one write to the packet
 * leave.h, for egress.c:
 *   needs_nothing      a quick way out, before the packet is parsed
 *   leave_untraceable  for a packet that cannot be traced
 *   leave              for any other. `is_missed` says that it never met the ingress program
 *
 * On wire 3, carriers/urgent takes most TCP before that carrier is asked.
 */
#pragma once

#define AS_TEXT(words) #words
#define EXPANDED_AS_TEXT(words) AS_TEXT(words)
#define CARRIER_FILE(name) EXPANDED_AS_TEXT(carriers/CARRIER/name)
