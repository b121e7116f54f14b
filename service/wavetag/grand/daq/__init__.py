"""What GRANDProto300's DAQ sends, and the rules that it follows."""
